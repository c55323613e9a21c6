"""Sending the chunks of a sweep to threads, processes or a cluster."""

from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from typing import Any

from machines.expression.tables import Array
from machines.integrate.ensemble.runs import cores
from machines.study.sweeping.forms import Chunk
from machines.study.sweeping.jobs import Job

# Enough chunks to balance the workers and move a progress bar; none too large to hold or to wait for.
_CHUNKS, _FEWEST_RUNS, _MOST_RUNS, _MOST_NUMBERS = 16, 8, 4096, 2**22
_IN_FLIGHT = 256


def chunks(job: Job, table: Array, executor: Any) -> Generator[tuple[slice, Chunk], None, None]:
    """Each chunk's rows and results, as they come. Only our own tasks are assumed to be safe on threads."""
    if not (executor is None or hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}.")
    if hasattr(executor, "nthreads"):
        # Dask's own futures, because its adapter to `concurrent.futures` can lose one when a worker dies.
        import distributed

        parts = _parts(job, len(table), max(sum(executor.nthreads().values()), 1))
        yield from _on(partial(executor.submit, pure=False), distributed.wait, job, table, parts)
        return
    parts = _parts(job, len(table), cores())
    if executor is not None:
        yield from _on(executor.submit, wait, job, table, parts)
    elif job.is_ours and len(parts) > 2 and cores() > 1:
        # The first chunk compiles what the others need.
        yield parts[0], job(table[parts[0]])
        pool = ThreadPoolExecutor(cores())
        try:
            yield from _on(pool.submit, wait, job, table, parts[1:])
        finally:
            pool.shutdown(wait=False)
    else:
        yield from ((part, job(table[part])) for part in parts)


def _parts(job: Job, runs: int, workers: int) -> list[slice]:
    size, most = -(-runs // (_CHUNKS * workers)), min(_MOST_RUNS, _MOST_NUMBERS // job.size)
    size = max(1, min(max(size, _FEWEST_RUNS), most)) if job.is_ours else min(size, 16)
    return [slice(first, first + size) for first in range(0, runs, size)]


def _on(submit: Any, wait: Any, job: Job, table: Array, parts: list[slice]) -> Iterator[tuple[slice, Chunk]]:
    waiting, sent = iter(parts), dict[Any, slice]()
    try:
        while True:
            sent |= {
                submit(_work, job, table[part]): part for part in islice(waiting, _IN_FLIGHT - len(sent))
            }
            if not sent:
                return
            for future in wait(list(sent), return_when=FIRST_COMPLETED).done:
                yield sent.pop(future), future.result()
    finally:
        for future in sent:
            future.cancel()


def _work(job: Job, table: Array) -> Chunk:
    return job(table)
