"""Reading the continuous states between jumps, from the polynomial of the solver's step."""

from typing import Any

from machines.compile.lookup import view_at
from machines.native.functions import doubles, native
from machines.solvers.step import coefficients

_MOST_ITERATIONS = 100


@native
def column_of(step: Any, state: int) -> tuple[int, int, int]:
    """A polynomial in t − step.t: the address of its first coefficient, their spacing, and their number."""
    dense = view_at(step.dense)
    return dense.coefs + 8 * (step.piece * dense.powers * step.size + state), step.size, dense.powers


@native
def rise_and_slope(polynomial: tuple[int, int, int], s: float) -> tuple[float, float]:
    """How far it has risen since 0, which keeps the digits that a large first value would take."""
    first, spacing, powers = polynomial
    value = slope = 0.0
    for power in range(powers - 1, 0, -1):
        value, slope = value * s + doubles(first)[power * spacing], slope * s + value
    return value * s, slope * s + value


@native
def value_at(step: Any, state: int, t: float) -> float:
    start: float = coefficients(step, 0)[state]
    return start + rise_and_slope(column_of(step, state), t - step.t)[0]


@native
def reaching(polynomial: tuple[int, int, int], rise: float, low: float, high: float) -> float:
    """Where it has risen so far, which is between `low` and `high`. Newton's method, kept in by bisection."""
    s, width = low, high - low
    for _ in range(_MOST_ITERATIONS):
        value, slope = rise_and_slope(polynomial, s)
        low, high = (s, high) if value < rise else (low, s)
        last, s = s, s + (rise - value) / slope
        if not low <= s <= high:
            s = (low + high) / 2
        if abs(s - last) <= 1e-10 * width:
            break
    return s
