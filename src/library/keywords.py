"""From a factory's keywords to parameters with meanings, or to an error that names the factory."""

from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from functools import lru_cache, wraps
from inspect import signature
from math import inf, isinf
from numbers import Real
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from machines import Parameter

_P = ParamSpec("_P")
_T = TypeVar("_T")

ANY, NONNEGATIVE, SHARE = (-inf, inf), (0.0, inf), (0.0, 1.0)
# Bounds are closed, so "above zero" is written as "at least a very small number".
POSITIVE = (1e-12, inf)


class Meaning(NamedTuple):
    """A parameter without its value. `endless` allows infinity, as in a half-life."""

    symbol: str
    unit: str
    bounds: tuple[float, float]
    doc: str
    endless: bool = False


def parameters(meanings: Mapping[str, Meaning], keywords: Mapping[str, Any]) -> dict[str, Parameter]:
    """A parameter for each keyword that has a meaning and a value."""
    found = {}
    for name, value in keywords.items():
        if name in meanings and value is not None:
            make = _known_parameter if type(value) in (float, int) else _parameter
            found[name] = make(name, value, meanings[name])
    return found


def _parameter(name: str, value: Any, meaning: Meaning) -> Parameter:
    symbol, unit, bounds, doc, _ = meaning
    return Parameter(_checked(name, value, meaning), symbol=symbol, unit=unit, doc=doc, bounds=bounds)


# The boxes of ten thousand villages differ in few of their values.
_known_parameter = lru_cache(_parameter)


def _checked(name: str, value: Any, meaning: Meaning) -> float:
    if isinstance(value, bool) or not (isinstance(value, float | Real) or getattr(value, "ndim", 1) == 0):
        raise TypeError(f"{name} must be one number, not {value!r}.")
    number, (low, high) = float(value), meaning.bounds
    if low <= number <= high and (meaning.endless or not isinf(number)):
        return number
    if isinf(number) or meaning.bounds == ANY:
        allowed = "a finite number"
    elif high < inf:
        allowed = f"from {low:g} to {high:g}"
    else:
        allowed = "above 0" if meaning.bounds == POSITIVE else f"at least {low:g}"
    is_percentage = low == 0 and high <= 1 and 2 <= number <= 100 * high
    hint = f" For {number:g}%, write {number / 100:g}." if is_percentage else ""
    raise ValueError(f"{name} must be {allowed}, not {number:g}.{hint}")


def numbers(name: str, given: Any) -> NDArray[np.float64]:
    """A list of finite numbers, as an array."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a list of finite numbers, not {given!r:.80}.")
    return values


def factory(make: Callable[_P, _T]) -> Callable[_P, _T]:
    """Put a factory's name on its errors, and answer a misspelt keyword with the right ones."""
    return factory_in(make.__module__.split(".")[1])(make)


def factory_in(family: str, more: Collection[str] = ()) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """As `factory`, for one that users find in another module than its own, or whose `**` takes `more`."""

    def decorate(make: Callable[_P, _T]) -> Callable[_P, _T]:
        title = f"{family}.{make.__name__}".lstrip(".")
        own = [each for each in signature(make).parameters.values() if each.kind != each.VAR_KEYWORD]
        known = {each.name: each.default for each in own} | dict.fromkeys(more, 0.0)

        @wraps(make)
        def checked(*args: _P.args, **keywords: _P.kwargs) -> _T:
            for name, value in keywords.items():
                if name not in known:
                    near = "".join(f" Did you mean {each}?" for each in get_close_matches(name, known, n=1))
                    raise TypeError(
                        f"{title} has no keyword {name!r} (given {value!r}).{near} "
                        f"It takes: {', '.join(known) or 'none'}."
                    )
                if value is None and isinstance(known[name], Real):
                    raise TypeError(f"{title}: {name} must be given a value, not None.")
            try:
                return make(*args, **keywords)
            except (TypeError, ValueError) as error:
                if len(error.args) == 1:
                    error.args = (f"{title}: {error}",)
                raise

        return checked

    return decorate
