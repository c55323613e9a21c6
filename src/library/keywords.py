"""Checking the keywords of a factory, which is a function that makes a box, and making parameters of them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache, wraps
from inspect import signature
from math import inf, isinf
from numbers import Real
from typing import NamedTuple, ParamSpec, SupportsFloat, TypeAlias, TypeVar

import numpy as np

from library.signatures import Array, InitialValue, PlainValues
from machines import Parameter, State

_P = ParamSpec("_P")
_T = TypeVar("_T")

# A factory's arguments by name, as `locals()` gives them. They have not been checked, so may be anything.
Keywords: TypeAlias = Mapping[str, object]

UNBOUNDED = (-inf, inf)
NONNEGATIVE = (0.0, inf)
SHARE = (0.0, 1.0)
# Bounds are closed, so "above zero" is written as "at least a very small number".
POSITIVE = (1e-12, inf)


class Metadata(NamedTuple):
    """All that describes a parameter, but for its value.

    Attributes:
        symbol: How equations print it, in LaTeX.
        unit: Its unit, which is "1" for a pure number.
        bounds: The least and the greatest value that it may have.
        doc: One line that says what it is.
        may_be_infinite: Whether infinity is a meaningful value, as it is for a half-life.
        role: `"main"` or `"fixed"`, as for a `Parameter`.
    """

    symbol: str
    unit: str
    bounds: tuple[float, float]
    doc: str
    may_be_infinite: bool = False
    role: str | None = None

    def with_value(self, value: Array | float) -> Parameter:
        return Parameter(
            value, symbol=self.symbol, unit=self.unit, doc=self.doc, bounds=self.bounds, role=self.role
        )


def parameters(described: Mapping[str, Metadata], keywords: Keywords) -> dict[str, Parameter]:
    """A checked parameter for each keyword that is described and is not None."""
    found = {}
    for name, value in keywords.items():
        if name in described and value is not None:
            make = _cached_parameter if type(value) in (float, int) else _parameter
            found[name] = make(name, value, described[name])
    return found


def _parameter(name: str, value: object, info: Metadata) -> Parameter:
    return info.with_value(checked_number(name, value, info))


# The boxes of ten thousand villages differ in few of their values.
_cached_parameter = lru_cache(_parameter)


def with_initial_values(
    described: Mapping[str, State], **values: InitialValue | float | None
) -> dict[str, State]:
    """The states that are named, each with its description and this initial value."""
    return {name: replace(described[name], value=value) for name, value in values.items()}


def values_of(params: Mapping[str, Parameter]) -> PlainValues:
    """The parameters' values, in the form in which a box's functions get them as `p`."""
    return PlainValues({name: parameter.value for name, parameter in params.items()})


def checked_number(name: str, value: object, info: Metadata) -> float:
    """The value as a float, if it is one number within the bounds."""
    is_scalar = isinstance(value, float | Real) or getattr(value, "ndim", 1) == 0
    if isinstance(value, bool) or not is_scalar or not isinstance(value, SupportsFloat):
        raise TypeError(f"{name} must be one number, not {value!r}.")
    number = float(value)
    low, high = info.bounds
    if low <= number <= high and (info.may_be_infinite or not isinf(number)):
        return number
    looks_like_percentage = low == 0 and high <= 1 and 2 <= number <= 100 * high
    hint = f" For {number:g}%, write {number / 100:g}." if looks_like_percentage else ""
    raise ValueError(f"{name} must be {_allowed(number, info.bounds)}, not {number:g}.{hint}")


def _allowed(number: float, bounds: tuple[float, float]) -> str:
    low, high = bounds
    if isinf(number) or bounds == UNBOUNDED:
        return "a finite number"
    if high < inf:
        return f"from {low:g} to {high:g}"
    return "above 0" if bounds == POSITIVE else f"at least {low:g}"


def numbers(name: str, given: object) -> Array:
    """A list of finite numbers, as an array."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a list of finite numbers, not {given!r:.80}.")
    return values


def chosen_from(options: Mapping[str, _T], name: str, given: object) -> _T:
    """The entry of a table that a keyword such as `drug="AL"` picks."""
    if not isinstance(given, str) or given not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {given!r}.")
    return options[given]


def checked_flag(name: str, given: object) -> bool:
    """A keyword that must be True or False. The text "no" would otherwise count as true."""
    if not isinstance(given, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {given!r}.")
    return bool(given)


def factory(make: Callable[_P, _T]) -> Callable[_P, _T]:
    """Put a factory's name on its errors, and answer a misspelt keyword with the right ones."""
    family = make.__module__.split(".")[1]
    return factory_in(family)(make)


def factory_in(family: str, more: Collection[str] = ()) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """As `factory`, with two choices.

    Args:
        family: The public module in which users find the factory, such as "hosts", or "" for the package.
        more: The names that the factory's `**` argument accepts. Each takes a number.
    """

    def decorate(make: Callable[_P, _T]) -> Callable[_P, _T]:
        title = f"{family}.{make.__name__}".lstrip(".")
        own = [each for each in signature(make).parameters.values() if each.kind != each.VAR_KEYWORD]
        known = [*(each.name for each in own), *more]
        numeric = [each for each in own if isinstance(each.default, Real)]
        need_a_value = {*(each.name for each in numeric if "None" not in str(each.annotation)), *more}

        @wraps(make)
        def checked(*args: _P.args, **keywords: _P.kwargs) -> _T:
            _check_keywords(title, keywords, known, need_a_value)
            try:
                return make(*args, **keywords)
            except (TypeError, ValueError) as error:
                if len(error.args) == 1:
                    error.args = (f"{title}: {error}",)
                raise

        return checked

    return decorate


def _check_keywords(title: str, keywords: Keywords, known: list[str], need_a_value: set[str]) -> None:
    for name, value in keywords.items():
        if name not in known:
            near = "".join(f" Did you mean {each}?" for each in get_close_matches(name, known, n=1))
            raise TypeError(
                f"{title} has no keyword {name!r} (given {value!r}).{near} "
                f"It takes: {', '.join(known) or 'none'}."
            )
        if value is None and name in need_a_value:
            raise TypeError(f"{title}: {name} must be given a value, not None.")
