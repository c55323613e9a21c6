"""Sending chunks of runs to threads, processes or a cluster."""

import pickle
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import lru_cache, partial
from itertools import islice
from typing import Any

from machines.compile.cores import cores
from machines.integrate.interrupts import until

# Enough chunks to balance the workers and move a progress bar; none too large to hold or to wait for.
_CHUNKS, _MOST_RUNS, _MOST_NUMBERS = 16, 4096, 2**22
_IN_FLIGHT = 256


class SharedJob:
    """`job(table)` does a run for each row. Another process makes its own job from the same `arguments`.

    `stopped` is set when nobody waits for the threads any more.
    """

    # How many numbers a run needs while it is worked on, and whether threads can share the work.
    size, is_ours = 1, True
    # The least chunk that is worth sending, and whether the first one compiles what the others need.
    fewest_runs, starts_alone = 8, True

    def __init__(self, *arguments: Any) -> None:
        self._arguments, self.stopped = arguments, threading.Event()
        self._pickled: bytes | None = None

    def __call__(self, table: Any) -> Any:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        self._pickled = self._pickled or cloudpickle.dumps((type(self), *self._arguments))
        return _received, (self._pickled,)


@lru_cache(maxsize=4)
def _received(pickled: bytes) -> SharedJob:
    """A worker prepares a job once, however many of its chunks it is sent."""
    kind, *arguments = pickle.loads(pickled)
    job: SharedJob = kind(*arguments)
    return job


def chunks(job: SharedJob, table: Any, executor: Any) -> Generator[tuple[slice, Any], None, None]:
    """Each chunk's rows and results, as they come. Only our own tasks are assumed to be safe on threads."""
    if not (executor is None or hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}.")
    if hasattr(executor, "nthreads"):
        # Dask's own futures, because its adapter to `concurrent.futures` can lose one when a worker dies.
        parts = _parts(job, len(table), max(sum(executor.nthreads().values()), 1))
        yield from _on(partial(executor.submit, pure=False), partial(_wait_on, executor), job, table, parts)
        return
    parts = _parts(job, len(table), cores())
    if executor is not None:
        yield from _on(executor.submit, wait, job, table, parts)
    elif job.is_ours and len(parts) > 1 + job.starts_alone and cores() > 1:
        if job.starts_alone:
            yield parts[0], job(table[parts.pop(0)])
        pool = ThreadPoolExecutor(cores())
        try:
            yield from _on(lambda *task: pool.submit(until, job.stopped, *task), wait, job, table, parts)
        except BaseException:
            job.stopped.set()
            raise
        finally:
            pool.shutdown(wait=False)
    else:
        yield from ((part, job(table[part])) for part in parts)


def _wait_on(client: Any, futures: list[Any], return_when: str) -> Any:
    import distributed

    with client.as_current():
        return distributed.wait(futures, return_when=return_when)


def _parts(job: SharedJob, runs: int, workers: int) -> list[slice]:
    size, most = -(-runs // (_CHUNKS * workers)), min(_MOST_RUNS, _MOST_NUMBERS // job.size)
    size = max(1, min(max(size, job.fewest_runs), most)) if job.is_ours else min(size, 16)
    return [slice(first, first + size) for first in range(0, runs, size)]


def _on(
    submit: Any, wait: Any, job: SharedJob, table: Any, parts: list[slice]
) -> Iterator[tuple[slice, Any]]:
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


def _work(job: SharedJob, table: Any) -> Any:
    return job(table)
