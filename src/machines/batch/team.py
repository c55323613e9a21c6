"""Threads that stay, for work that comes in many short rounds, such as the steps of a particle filter.

`parallel.share_work` starts its threads anew at each call, which would take as long as such a round does.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Self

from machines.batch.parallel import Item, Result, worker_count
from machines.integrate.interrupts import check_interrupt, until

# A wait without a time limit cannot be interrupted on Windows.
_SECONDS_BETWEEN_LOOKS = 0.1


class ThreadTeam:
    """The caller's thread and some helpers. Use it in a `with` block, at whose end the helpers stop.

    Attributes:
        size: The number of threads, the caller's included. By default there is one for each core.
    """

    def __init__(self, size: int | None = None) -> None:
        self.size = size or worker_count(None)
        self._helpers = ThreadPoolExecutor(max(self.size - 1, 1))
        self._stopped = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopped.set()
        self._helpers.shutdown(wait=False, cancel_futures=True)

    def share(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call `work(item)` for each item, the first on the caller's thread, and return the results in order.

        Long work must call `check_interrupt()`, which ends it once the `with` block has been left.
        """
        others = [self._helpers.submit(until, self._stopped, work, item) for item in items[1:]]
        results = [work(items[0])]
        for item, future in zip(items[1:], others, strict=True):
            # On a busy computer a helper may not have begun, and it is quicker not to wait for it.
            results.append(work(item) if future.cancel() else _result(future))
        return results


def _result(future: Future[Result]) -> Result:
    while not (future.done() or wait([future], _SECONDS_BETWEEN_LOOKS).done):
        check_interrupt()
    return future.result()
