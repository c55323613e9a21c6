"""Sending the chunks of a sweep to threads, processes or a cluster."""

import os
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from machines.analyse.sweeping.jobs import Chunk, Job
from machines.expression.tables import Array

# Enough chunks to balance the workers and move a progress bar; none too large to hold or to wait for.
_CHUNKS, _FEWEST_RUNS, _MOST_RUNS, _MOST_NUMBERS = 16, 8, 4096, 2**22
_IN_FLIGHT = 256


def chunks(job: Job, table: Array, executor: Any) -> Generator[tuple[slice, Chunk], None, None]:
    """Each chunk's rows and results, as they come. Only our own tasks are assumed to be safe on threads."""
    is_dask = hasattr(executor, "get_executor")
    if not (executor is None or is_dask or hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = max(sum(executor.nthreads().values()), 1) if is_dask else cores
    size = -(-len(table) // (_CHUNKS * workers))
    size = (
        max(1, min(max(size, _FEWEST_RUNS), _MOST_RUNS, _MOST_NUMBERS // job.size))
        if job.is_ours
        else min(size, 16)
    )
    parts = [slice(first, first + size) for first in range(0, len(table), size)]
    if executor is not None:
        yield from _on(executor.get_executor(pure=False) if is_dask else executor, job, table, parts)
    elif job.is_ours and len(parts) > 2 and cores > 1:
        # The first chunk compiles what the others need.
        yield parts[0], job(table[parts[0]])
        pool = ThreadPoolExecutor(cores)
        try:
            yield from _on(pool, job, table, parts[1:])
        finally:
            pool.shutdown(wait=False)
    else:
        yield from ((part, job(table[part])) for part in parts)


def _on(executor: Any, job: Job, table: Array, parts: list[slice]) -> Iterator[tuple[slice, Chunk]]:
    waiting, sent = iter(parts), dict[Future[Chunk], slice]()
    try:
        while True:
            sent |= {
                executor.submit(_work, job, table[part]): part
                for part in islice(waiting, _IN_FLIGHT - len(sent))
            }
            if not sent:
                return
            for future in wait(sent, return_when=FIRST_COMPLETED).done:
                yield sent.pop(future), future.result()
    finally:
        for future in sent:
            future.cancel()


def _work(job: Job, table: Array) -> Chunk:
    return job(table)
