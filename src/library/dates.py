"""Calendar dates for a box's times, such as an intervention's `start`.

A factory does not know the model's day 0. So it takes the box's first date as the box's own day 0, and
`assemble` moves the box to the model's calendar. A box that is wired by hand keeps its own day 0, and a model
with another refuses it, so a date is never read on the wrong calendar.
"""

import datetime
from collections.abc import Callable, Mapping
from functools import wraps
from typing import ParamSpec, TypeAlias, TypeVar

import numpy as np

from machines import ContinuousMachine, Machine
from wiring import WiringError

Date: TypeAlias = str | datetime.date | np.datetime64
# A number of days, or a date.
Time: TypeAlias = float | Date

_P = ParamSpec("_P")
_M = TypeVar("_M", bound=Machine)
_Made = TypeVar("_Made", bound=Machine | dict[str, Machine])

# The attribute of a machine that lists the parameters which were given as dates.
_DATED = "dated_parameters"
# In days. While a box is made, a date is replaced by a start so early, or a stop so late, that the factory's
# check of their order passes. The order is checked once both are days of one calendar.
_FAR = 1e9


def takes_dates(*times: str) -> Callable[[Callable[_P, _Made]], Callable[_P, _Made]]:
    """Let these keywords of a factory be dates. Each must become the parameter of the same name."""

    def decorate(make: Callable[_P, _Made]) -> Callable[_P, _Made]:
        @wraps(make)
        def dated(*args: _P.args, **keywords: _P.kwargs) -> _Made:
            dates = {
                name: as_date(name, given)
                for name in times
                if isinstance(given := keywords.get(name), str | datetime.date | np.datetime64)
            }
            if dates.keys() >= {"start", "stop"} and dates["stop"] < dates["start"]:
                raise ValueError(
                    f"stop must not come before start ({dates['start']}), but is {dates['stop']}."
                )
            keywords.update({name: _FAR if name == "stop" else -_FAR for name in dates})
            made = make(*args, **keywords)
            if isinstance(made, Machine):
                return _with_dates(made, dates)
            made.update({species: _with_dates(box, dates) for species, box in made.items()})
            return made

        return dated

    return decorate


def as_date(name: str, given: Date) -> datetime.date:
    """The date that a keyword gives, read by the same rules as a machine's day 0."""
    try:
        date = ContinuousMachine().with_day_zero(given).day_zero
    except TypeError:
        raise TypeError(
            f'{name} must be one number, not {given!r}. A date is written as "2027-01-01".'
        ) from None
    except ValueError as error:
        raise ValueError(str(error).replace("day 0", name)) from None
    assert date is not None
    return date


def _with_dates(box: _M, dates: Mapping[str, datetime.date]) -> _M:
    """The box with these dates, on a calendar of its own."""
    # A feeding cycle has no parameters for a measure that it does not use.
    dates = {name: date for name, date in dates.items() if name in box.params}
    if not dates:
        return box
    first = min(dates.values())
    box = box.with_day_zero(first).with_params({name: (date - first).days for name, date in dates.items()})
    vars(box)[_DATED] = tuple(dates)
    return box


def has_dates(box: Machine) -> bool:
    """Whether a box was given dates."""
    return bool(getattr(box, _DATED, ()))


def on_calendar(name: str, box: Machine, day_zero: datetime.date | None) -> Machine:
    """The box called `name`, with its dates as days from the model's day 0."""
    dated: tuple[str, ...] = getattr(box, _DATED, ())
    own_zero = box.day_zero if dated else None
    if own_zero is None:
        return box
    if day_zero is None:
        date = own_zero + datetime.timedelta(box.params[dated[0]])
        raise WiringError(
            f"{name} has the date {date} as its {dated[0]}, but the model has no day 0. Give assemble or "
            'models.imperial a day_zero="2027-01-01", use an environment that has one, or give a number '
            "of days."
        )
    shift = (own_zero - day_zero).days
    moved = box.with_day_zero(day_zero).with_params({each: box.params[each] + shift for each in dated})
    if "stop" in moved.params and moved.params["stop"] < moved.params["start"]:
        raise ValueError(
            f"{name}: stop must not come before start (day {moved.params['start']:g}), "
            f"but is day {moved.params['stop']:g}. Day 0 is {day_zero}."
        )
    return moved
