"""Reading the continuous states between jumps, from the polynomial of the solver's step."""

from typing import TypeAlias

from machines.compile.lookup import view_at
from machines.native.functions import doubles, integers, native
from machines.native.records import Address, Doubles
from machines.solvers.step import Step, coefficients
from machines.stochastic.samplers.state import Process

# A polynomial in t − step.t: the address of its first coefficient, their spacing, and their number.
Polynomial: TypeAlias = tuple[Address, int, int]

_MOST_ITERATIONS = 100
# A factor that is below 0 by less than this amount, plus this share of its size, is the solver's error.
_NEGLIGIBLE = 1e-7
_NEGLIGIBLE_SHARE = 1e-4
# A factor's sign is looked at in this many stretches of a step.
_PROBES = 4
_BISECTIONS = 40


@native
def polynomial_of(step: Step, state: int) -> Polynomial:
    dense = view_at(step.dense)
    return dense.coefs + 8 * (step.piece * dense.powers * step.size + state), step.size, dense.powers


@native
def rise_and_slope(polynomial: Polynomial, s: float) -> tuple[float, float]:
    """P(s) − P(0) and P′(s). Leaving P(0) out keeps the digits that a large value would take."""
    first, spacing, powers = polynomial
    value = 0.0
    slope = 0.0
    for power in range(powers - 1, 0, -1):
        slope = slope * s + value
        value = value * s + doubles(first)[power * spacing]
    return value * s, slope * s + value


@native
def value_at(step: Step, state: int, t: float) -> float:
    return coefficients(step, 0)[state] + rise_and_slope(polynomial_of(step, state), t - step.t)[0]


@native
def fill_continuous(process: Process, step: Step, t: float, x: Doubles) -> None:
    """Write into x the values at the time t of the states that change between jumps."""
    for k in range(process.continuous_count):
        state = integers(process.continuous)[k]
        x[state] = value_at(step, state, t)


@native
def solve_for_rise(polynomial: Polynomial, rise: float, low: float, high: float) -> float:
    """The s between `low` and `high` at which P(s) − P(0) = rise, by Newton's method with bisection."""
    s = low
    width = high - low
    for _ in range(_MOST_ITERATIONS):
        value, slope = rise_and_slope(polynomial, s)
        if value < rise:
            low = s
        else:
            high = s
        last = s
        s += (rise - value) / slope
        if not low <= s <= high:
            s = (low + high) / 2
        if abs(s - last) <= 1e-10 * width:
            break
    return s


@native
def factor_integral(process: Process, step: Step, group: int) -> Polynomial:
    """The integral of the factor of a group that is not steady. Its slope is the factor."""
    return polynomial_of(step, integers(process.rates.integrals)[group - process.rates.steady])


@native
def when_factor_turns_negative(process: Process, step: Step, group: int, end: float) -> float:
    """The first time at which a group's factor is below 0, or else `end`."""
    integral = factor_integral(process, step, group)
    low = process.t - step.t
    length = end - process.t
    size = 0.0
    for k in range(_PROBES + 1):
        size = max(size, rise_and_slope(integral, low + k * length / _PROBES)[1])
    floor = -_NEGLIGIBLE - _NEGLIGIBLE_SHARE * size
    for k in range(_PROBES + 1):
        high = low + k * length / _PROBES
        if rise_and_slope(integral, high)[1] < floor:
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                if rise_and_slope(integral, middle)[1] < floor:
                    high = middle
                else:
                    low = middle
            return step.t + high
    return end
