"""Many runs, cut into chunks that threads, processes or a cluster work on."""

import math
import pickle
from collections.abc import Callable
from concurrent.futures import Executor
from functools import lru_cache
from typing import Generic, Protocol, Self, TypeVar

from machines.batch.parallel import ProgressBar, share_work, worker_count

# Enough chunks for each worker to balance the load and to move a progress bar.
_CHUNKS_PER_WORKER = 16
# No chunk may be too long to wait for, or too large to hold.
_MOST_RUNS = 4096
_MOST_NUMBERS = 2**22
# A user's function may be slow, so its chunks are short.
_MOST_RUNS_OF_A_FUNCTION = 16


class RunTable(Protocol):
    """What says which runs to do: an array with a row for each, or a range of their numbers."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Self: ...


Rows = TypeVar("Rows", bound=RunTable)
Result = TypeVar("Result")


class PickledByArguments:
    """Compiled code cannot be pickled, so another process makes its own object from the same arguments.

    A subclass must therefore pass all the arguments of its constructor on to this one.
    """

    def __init__(self, *arguments: object) -> None:
        self._arguments = arguments
        self._pickled: bytes | None = None

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        import cloudpickle

        self._pickled = self._pickled or cloudpickle.dumps((type(self), *self._arguments))
        return _received, (self._pickled,)


class SharedJob(PickledByArguments, Generic[Rows, Result]):
    """A job that does one run for each row of a table: `job(rows)` gives the results of those rows.

    Attributes:
        size: How many numbers one run needs while it is worked on.
        is_ours: Whether the runs are the package's own, and so safe on threads. A user's function may not be.
        fewest_runs: The shortest chunk that is worth sending to a worker.
        starts_alone: Whether the first chunk must end before the others begin, because it compiles code that
            they all need.
    """

    size = 1
    is_ours = True
    fewest_runs = 8
    starts_alone = True

    def __call__(self, table: Rows) -> Result:
        raise NotImplementedError


@lru_cache(maxsize=4)
def _received(pickled: bytes) -> object:
    """A worker prepares a job once, however many of its chunks it is sent."""
    job_class, *arguments = pickle.loads(pickled)
    return job_class(*arguments)


def run_in_chunks(
    job: SharedJob[Rows, Result],
    table: Rows,
    collect: Callable[[slice, Result], None],
    executor: Executor | None = None,
) -> None:
    """Do the job for every row of the table, under a progress bar.

    `collect` is given the rows and the result of each chunk as it arrives, on the caller's thread.
    """
    chunks = _chunks(job, len(table), worker_count(executor))
    runs_done = 0

    def share(some: list[slice]) -> None:
        def take(position: int, result: Result) -> None:
            nonlocal runs_done
            rows = some[position]
            collect(rows, result)
            runs_done += rows.stop - rows.start

        share_work(
            job,
            [table[rows] for rows in some],
            threads=None if job.is_ours else 1,
            executor=executor,
            bar=ProgressBar(len(table), "run", lambda: runs_done),
            collect=take,
        )

    if executor is None and job.is_ours and job.starts_alone:
        share(chunks[:1])
        share(chunks[1:])
    else:
        share(chunks)


def _chunks(job: SharedJob[Rows, Result], runs: int, workers: int) -> list[slice]:
    length = math.ceil(runs / (_CHUNKS_PER_WORKER * workers))
    if job.is_ours:
        longest = min(_MOST_RUNS, _MOST_NUMBERS // job.size)
        length = min(max(length, job.fewest_runs), longest)
    else:
        length = min(length, _MOST_RUNS_OF_A_FUNCTION)
    length = max(length, 1)
    return [slice(first, min(first + length, runs)) for first in range(0, runs, length)]
