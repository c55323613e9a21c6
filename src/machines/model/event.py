"""Sudden changes of state."""

from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

# One time, or several in any order.
EventTimes: TypeAlias = ArrayLike | Iterable[float]


@dataclass(frozen=True, kw_only=True)
class Event:
    """Something that happens `at` given times, or `when` a function crosses zero.

    `effect` returns new values of states by name. `direction` 1 or -1 counts only rising or falling
    crossings, and a `terminal` event ends the run. On a box, the functions take that box's arguments;
    given to `solve`, they take `(u, x, p, t)`. `at` may be a function of `p`.

    ```python
    Event(at=[30, 60], effect=lambda u, x, p, t: {"M": 0.2 * u.M})
    Event(at=lambda p: [p.day, p.day + 30], effect=lambda u, x, p, t: {"S": 0.4 * u.S})
    Event(when=lambda u, x, p, t: u.I - 1, direction=-1, terminal=True)
    ```
    """

    # Given as `EventTimes` or a function of `p`. Times are then stored as a sorted tuple.
    at: Any = None
    when: Callable[..., object] | None = None
    effect: Callable[..., object] | None = None
    direction: int = 0
    terminal: bool = False

    def __post_init__(self) -> None:
        if (self.at is None) == (self.when is None):
            raise ValueError("an Event needs either at= (times) or when= (a function), and not both.")
        for role in ("when", "effect"):
            if not (getattr(self, role) is None or callable(getattr(self, role))):
                raise TypeError(f"an Event's {role} must be a function, not {getattr(self, role)!r}.")
        if self.direction not in (-1, 0, 1) or (self.direction and self.when is None):
            raise ValueError(f"direction goes with when=, and is -1, 0 or 1, not {self.direction!r}.")
        if not (self.at is None or callable(self.at)):
            object.__setattr__(self, "at", sorted_times(self.at))


def sorted_times(given: EventTimes) -> tuple[float, ...]:
    """An event's times, checked and in order."""
    times = np.atleast_1d(np.asarray(list(given) if isinstance(given, Set | Iterator) else given))
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(f"an Event's times must be finite numbers, not {given!r}.")
    return tuple(sorted(map(float, times)))


def as_events(events: Iterable[Event] | Event | None) -> tuple[Event, ...]:
    """The `events` argument as a tuple. One event may be given without a list."""
    if events is None:
        return ()
    listed: tuple[object, ...] = tuple(events) if isinstance(events, list | tuple | Iterator) else (events,)
    checked = []
    for event in listed:
        if not isinstance(event, Event):
            raise TypeError(f"events must be Event objects, such as Event(when=g), not {event!r}.")
        checked.append(event)
    return tuple(checked)
