"""Sharing work among threads, or among the workers of a user's executor.

Sweeps, fits, stochastic simulations and MCMC chains all come through `share_work`. While other threads work,
the caller's thread only waits, so it is free to move the progress bar and to receive Ctrl-C.
"""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal, TypeVar

from machines.integrate.interrupts import check_interrupt, until
from machines.present.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each item that has been sent holds memory until its result is taken, so no more than this are sent ahead.
_MOST_PENDING = 256
# A wait without a time limit cannot be interrupted on Windows, and would leave the progress bar still.
_SECONDS_BETWEEN_LOOKS = 0.1


@dataclass(frozen=True)
class ProgressBar:
    """What the progress bar of `share_work` counts.

    Attributes:
        total: The count when all the work is done.
        unit: What is counted, such as "run".
        count: Gives the count so far. By default, it is the number of items that are finished.
    """

    total: int
    unit: str
    count: Callable[[], int] | None = None


def share_work(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    threads: int | None = None,
    executor: Executor | Literal["processes"] | None = None,
    bar: ProgressBar | str | None = None,
    collect: Callable[[int, Result], None] | None = None,
    on_stop: Callable[[], None] | None = None,
) -> list[Result]:
    """Call `work(item)` for each item, several at a time, and return the results in the items' order.

    The first exception, or Ctrl-C, is raised here at once, and the items that have not begun are dropped.
    Work that is under way on a thread ends at its next `check_interrupt()`, which every solver run calls.

    Args:
        work: What to do with one item. For an executor of processes, it and the items must pickle.
        items: The pieces of work.
        threads: The most threads to use. By default there is one for each core.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use in place of threads. Or
            "processes", for a new process in place of each thread, which suits work that is mostly Python.
        bar: The progress bar, if there is to be one. A word, such as "place", counts the items.
        collect: Takes each item's position and result as it arrives, on the caller's thread. The results are
            then not kept, and the list that is returned is empty.
        on_stop: Called when the work is given up. It is for compiled code that cannot call
            `check_interrupt()` and watches a flag instead. Such work never runs on the caller's thread.
    """
    if isinstance(bar, str):
        bar = ProgressBar(len(items), bar)
    results: dict[int, Result] = {}
    take = collect or results.__setitem__
    threads = min(threads or cores(), len(items))
    with ExitStack() as stack:
        report = stack.enter_context(_reporting(bar))
        if executor == "processes" and threads > 1:
            processes = stack.enter_context(_process_pool(threads))
            submit = _submitter(processes, partial(_with_warnings, work))
            _gather(submit, _wait_briefly, items, partial(_warn_and_take, take), report)
        elif executor is not None and executor != "processes":
            _gather(_submitter(executor, work), _waiter(executor), items, take, report)
        elif threads > 1 or (threads and on_stop):
            pool, stopped = stack.enter_context(_thread_pool(threads, on_stop))
            _gather(partial(pool.submit, until, stopped, work), _wait_briefly, items, take, report)
        else:
            for position, item in enumerate(items):
                take(position, work(item))
                report(position + 1)
    return [results[position] for position in sorted(results)]


def cores() -> int:
    """How many threads may work at once. `NUMBA_NUM_THREADS` limits them, as it does Numba's own."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return min(usable, max(1, int(limit))) if limit.isdigit() else usable


def worker_count(executor: Executor | None) -> int:
    """How many items can be worked on at once. Only Dask says; other executors are taken to be local."""
    if not (executor is None or hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}.")
    if executor is not None and hasattr(executor, "nthreads"):
        return max(int(sum(executor.nthreads().values())), 1)
    return cores()


def _gather(
    submit: Callable[[Item], Future[Result]],
    wait_for_some: Callable[[list[Future[Result]]], Collection[Future[Result]]],
    items: Sequence[Item],
    take: Callable[[int, Result], None],
    report: Callable[[int], None],
) -> None:
    """Keep the workers supplied with items, and hand each result to `take`."""
    unsent = enumerate(items)
    pending: dict[Future[Result], int] = {}
    finished = 0
    try:
        while finished < len(items):
            for position, item in islice(unsent, _MOST_PENDING - len(pending)):
                pending[submit(item)] = position
            for future in wait_for_some(list(pending)):
                take(pending.pop(future), future.result())
                finished += 1
            report(finished)
            check_interrupt()
    finally:
        for future in pending:
            future.cancel()


@contextmanager
def _thread_pool(
    threads: int, on_stop: Callable[[], None] | None
) -> Iterator[tuple[ThreadPoolExecutor, threading.Event]]:
    """A pool, and the event that tells its threads that nobody waits for them any more."""
    pool = ThreadPoolExecutor(threads)
    stopped = threading.Event()
    try:
        yield pool, stopped
    except BaseException:
        stopped.set()
        if on_stop:
            on_stop()
        raise
    finally:
        pool.shutdown(wait=False)


@contextmanager
def _process_pool(count: int) -> Iterator[ProcessPoolExecutor]:
    """The processes start afresh on every system, since a fork is not safe on all of them."""
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare_process)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_process() -> None:
    """Leave Ctrl-C and the progress bar to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["TQDM_DISABLE"] = "1"


def _with_warnings(work: Callable[[Item], Result], item: Item) -> tuple[Result, list[Warning | str]]:
    """Keep a process's warnings, so that they pass through the filters of its parent."""
    with warnings.catch_warnings(record=True) as heard:
        result = work(item)
    return result, [each.message for each in heard]


def _warn_and_take(
    take: Callable[[int, Result], None], position: int, outcome: tuple[Result, list[Warning | str]]
) -> None:
    result, messages = outcome
    for message in messages:
        warnings.warn(message, stacklevel=4)
    take(position, result)


@contextmanager
def _reporting(bar: ProgressBar | None) -> Iterator[Callable[[int], None]]:
    """A function that moves the bar, given the number of items that are finished."""
    if bar is None:
        yield lambda finished: None
        return
    with progress(bar.total, bar.unit) as shown:
        yield lambda finished: shown.update((bar.count() if bar.count else finished) - shown.n)


def _is_dask(executor: Executor) -> bool:
    return hasattr(executor, "nthreads")


def _submitter(executor: Executor, work: Callable[[Item], Result]) -> Callable[[Item], Future[Result]]:
    worker_count(executor)  # Refuses what is no executor.
    submit: Callable[..., Future[Result]] = executor.submit
    # Dask would otherwise hash each item, in order to reuse the results of equal ones.
    options = {"pure": False} if _is_dask(executor) else {}
    return lambda item: submit(_call, work, item, **options)


def _call(work: Callable[[Item], Result], item: Item) -> Result:
    """Dask names each task after its function, which is quick only for a plain one like this."""
    return work(item)


def _waiter(executor: Executor) -> Callable[[list[Future[Result]]], Collection[Future[Result]]]:
    return partial(_wait_on_dask, executor) if _is_dask(executor) else _wait_briefly


def _wait_briefly(futures: list[Future[Result]]) -> Collection[Future[Result]]:
    return wait(futures, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done


def _wait_on_dask(client: Executor, futures: list[Future[Result]]) -> Collection[Future[Result]]:
    """Dask's own futures are used, because its adapter to Python's can lose one when a worker dies."""
    import distributed

    with distributed.Client.as_current(client):
        done: Collection[Future[Result]] = distributed.wait(futures, return_when=FIRST_COMPLETED).done
    return done
