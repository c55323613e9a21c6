"""Why a run cannot go on.

Either its step has shrunk to nothing (`why_stuck`), because a state blows up or a rate is not finite. Or it
still moves but would never reach its end (`ProgressMonitor`), because switches pile up or its steps stay
tiny. In both cases the model may be sliding along a switch (`check_sliding`).
"""

import math
from typing import NamedTuple

import numpy as np

from machines.expression.tables import Array, Mask
from machines.integrate.diagnostics import IntegrationError, names_in, why_not_finite
from machines.integrate.run import Run
from machines.solvers.step import ASKED_ATOL
from machines.solvers.underflow import DEEP

# Progress is judged over at least this many steps.
_WINDOW = 400
# The most steps that a run may still need, which would take about an hour: if it is compiled, if SciPy takes
# the steps, and if it calls Python. It is given up once it has crawled for this share of them.
_MOST_COMPILED_STEPS = 1e9
_MOST_SCIPY_STEPS = 1e8
_MOST_PYTHON_STEPS = 1e7
_CRAWLING_SHARE = 1 / 5000
# Switches are taken to pile up if, after so many steps, a step is below this share of the time so far, and
# each of the last three doublings of their number gained less than this share of what the one before did.
_PILE_STEPS = 20_000
_PILE_STEP_SHARE = 1e-7
_PILE_RATIO = 0.85


@np.errstate(all="ignore")
def why_stuck(run: Run) -> IntegrationError:
    """The error for a run whose shortest step has failed."""
    t = run.step.t
    shortest = max(16 * math.ulp(t), 1e-60)
    rates = run.rates(t, run.y)
    if fault := _blow_up(run, rates, shortest):
        return fault
    if math.isnan(run.state.control.error) and (fault := _not_finite_ahead(run, rates, shortest)):
        return fault
    try:
        run.workspace.raise_any()
    except Exception as error:
        error.add_note(f"(the run had reached t = {t:.7g}. {_fastest(run, rates)})")
        raise
    check_sliding(run, shortest)
    cause = (
        _lost_below_atol(run) or "Its rate may be unbounded here, or jump by more than the tolerances allow."
    )
    return IntegrationError(t, f"the step has shrunk to nothing. {_fastest(run, rates)} {cause}")


def _blow_up(run: Run, rates: Array, shortest: float) -> IntegrationError | None:
    """The error for a state that is far above its start, and would double within a few steps."""
    control, y = run.state.control, run.y
    h = shortest if run.state.selector.current else max(shortest, control.h)
    is_large = abs(y) > 1e3 * np.maximum(abs(np.resize(run.problem.start, len(y))), 1e-3)
    is_exploding = is_large & (y * rates > 0) & (y / rates < 1e6 * h)
    blown = np.flatnonzero(is_exploding | (abs(y) > 1e150))
    if not len(blown):
        return None
    cause = "The step dt may be too long." if control.is_fixed else _lost_below_atol(run)
    return IntegrationError(
        run.step.t,
        f"{run.system.label(blown[0])} blows up: it has reached {y[blown[0]]:.3g}, growing without bound. "
        f"{cause or 'Check its rate for a wrong sign.'}",
    )


def _lost_below_atol(run: Run) -> str:
    """Advice, if a state is negative because a step took it across zero where its equation would not."""
    knots, atol = run.dense.knots[: run.step.piece], run.rows[ASKED_ATOL]
    path = run.dense.coefs[: len(knots), 0]
    for i in np.flatnonzero((run.y < 0) & (path > 0).any(axis=0))[:20]:
        last_positive = np.flatnonzero(path[:, i] > 0)[-1]
        t, y = knots[last_positive], path[last_positive]
        size = y[i]
        at_zero = np.where(abs(y) < DEEP * atol, abs(y), y)
        at_zero[i] = 0.0
        if size < DEEP * atol[i] and run.rates(t, at_zero)[i] >= 0:
            return (
                f"At t = {t:.4g}, {run.system.label(i)} was only {size:.2g}, too small to follow "
                f"with atol = {atol[i]:g}, and the solver's error took it below zero. Give a smaller atol, "
                f"such as {min(size, atol[i]) * 1e-6:.0e}."
            )
    return ""


def _not_finite_ahead(run: Run, rates: Array, shortest: float) -> IntegrationError | None:
    """Go on along the tangent, further each time, until a rate is not finite."""
    control, system, now = run.state.control, run.system, run.step.t
    if control.is_fixed:
        furthest = control.longest
    else:
        furthest = max(1e6 * shortest, 100 * control.h, 1e-9 * (run.state.stops.until - now))
    for h in (0.0, *np.geomspace(shortest, furthest, 40).tolist()):
        t = now + h
        y = run.y + h * rates if h else run.y
        ahead = run.rates(t, y)
        if len(bad := np.flatnonzero(~np.isfinite(ahead))):
            cause = why_not_finite(system, run.problem.values, run.tables, system.rates[bad[0]], t, y)
            value = str(ahead[bad[0]]).replace("nan", "NaN")
            return IntegrationError(now, f"the rate of {system.label(bad[0])} is {value}: {cause}")
    return None


@np.errstate(all="ignore")
def _fastest(run: Run, rates: Array) -> str:
    """A sentence that names the state whose rate is largest, relative to its tolerance."""
    tolerances = run.rows[ASKED_ATOL] + run.step.rtol * abs(run.y)
    i = int(np.argmax(np.nan_to_num(abs(rates) / tolerances)))
    return f"The fastest state is {run.system.label(i)} = {run.y[i]:.6g}, with the rate {rates[i]:.3g}."


def check_sliding(run: Run, h: float) -> None:
    """Raise if steps of this length are due to a switch that the rates on both sides lead back to."""
    system, t = run.system, run.step.t
    if not system.switches.roots:
        return
    # Steps near the rounding of t are too short to show where the rates lead.
    for length in (h, 1e4 * h, 1e8 * h) if h < 1e4 * math.ulp(t) else (h,):
        if run.problem.span[1] - t >= 1e4 * length and (switch := _sliding(run, length / 4)) is not None:
            raise IntegrationError(
                t,
                f"the model chatters at a switch on {names_in(system, switch, 'state')}: the rates on each "
                "side push it back across. Smooth the switch, as in x / (x + 0.01), or make it an Event.",
            )


class _PhasePoint(NamedTuple):
    """A time, and the states at it."""

    t: float
    y: Array

    def moved(self, h: float, slope: Array) -> "_PhasePoint":
        return _PhasePoint(self.t + h, self.y + h * slope)


def _sides(run: Run, point: _PhasePoint) -> Mask:
    """On which side of each switch a point lies."""
    return run.root_functions(*point)[len(run.system.conditions) : len(run.system.root_functions)] > 0


@np.errstate(all="ignore")
def _sliding(run: Run, h: float) -> int | None:
    """The root function of a switch a few Euler steps of h ahead, if the rates beyond it lead back."""
    if (pair := _across_next_switch(run, h)) is None:
        return None
    near, far = (_sides(run, point) for point in pair)
    from_near, from_far = (_sides(run, point.moved(h / 100, run.rates(*point))) for point in pair)
    # On a stiff model Euler's steps overshoot, and reach switches that the rates do not lead to.
    return _first_marked(run, (far != near) & (from_near != near) & (from_far == near))


def _across_next_switch(run: Run, h: float) -> tuple[_PhasePoint, _PhasePoint] | None:
    """Points just before and just after the first switch that 40 Euler steps of h meet, if they meet one."""
    point = _PhasePoint(run.step.t, run.y.copy())
    sides = _sides(run, point)
    for _ in range(40):
        slope = run.rates(*point)
        if (_sides(run, point.moved(h, slope)) != sides).any():
            low, high = 0.0, h
            for _ in range(40):
                middle = (low + high) / 2
                is_before = (_sides(run, point.moved(middle, slope)) == sides).all()
                low, high = (middle, high) if is_before else (low, middle)
            return point.moved(low, slope), point.moved(high, slope)
        point = point.moved(h, slope)
    return None


@np.errstate(all="ignore")
def _next_switch(run: Run, h: float) -> int | None:
    """The root function of a switch that lies a few Euler steps of h ahead."""
    pair = _across_next_switch(run, h)
    return _first_marked(run, _sides(run, pair[0]) != _sides(run, pair[1])) if pair else None


def _first_marked(run: Run, marks: Mask) -> int | None:
    """The root function of the first switch that has a mark."""
    return list(run.system.switches.roots)[int(np.argmax(marks))] if marks.any() else None


class ProgressMonitor:
    """Gives up on a run that still moves, but would not reach its end in hours."""

    def __init__(self, start: float) -> None:
        # The number of steps and the time at each check, and the number of rejections at the last.
        self._steps = [0]
        self._times = [start]
        self._rejected = 0
        self._crawled = 0

    def check(self, run: Run) -> None:
        """Judge the steps since the last check, and raise `IntegrationError` if there is no hope."""
        state = run.state
        steps = state.steps - self._steps[-1]
        if steps < _WINDOW or state.control.is_fixed:
            return
        h = max((run.step.t - self._times[-1]) / steps, 1e-300)
        is_failing = state.control.rejected - self._rejected > steps / 4
        self._steps.append(state.steps)
        self._times.append(run.step.t)
        self._rejected = state.control.rejected
        check_sliding(run, h)
        self._check_pile_up(run, h)
        self._check_crawl(run, steps, h, is_failing)

    def _check_pile_up(self, run: Run, h: float) -> None:
        """Raise if the times of the steps are a convergent series, whose limit the run must reach."""
        t, (start, end) = run.step.t, run.problem.span
        system, steps = run.system, run.state.steps
        if not system.switches.roots or steps < _PILE_STEPS or h > _PILE_STEP_SHARE * (t - start):
            return
        gains = np.diff(np.interp(steps / np.array([16, 8, 4, 2, 1]), self._steps, self._times))
        if not np.all(gains[1:] < _PILE_RATIO * gains[:-1]):
            return
        ratio = gains[-1] / gains[-2]
        remaining = gains[-1] * ratio / (1 - ratio)
        if end - t < 0.8 * remaining:
            return
        crossed = _next_switch(run, 100 * h)
        if crossed is not None:
            raise IntegrationError(
                t,
                f"a switch on {names_in(system, crossed, 'state') or 't'} is crossed ever faster "
                f"({steps:,} steps so far, the last {h:.2g} long). The crossings pile up towards "
                f"t = {t + remaining:.5g}, which the run cannot pass. Look for a division by something that "
                "nears zero there, or end the run earlier.",
            )

    def _check_crawl(self, run: Run, steps: int, h: float, is_failing: bool) -> None:
        """Raise if, for many steps now, the run would have needed far too many more of their length."""
        t = run.step.t
        needed = (run.problem.span[1] - t) / h
        if run.system.program.calls:
            most = _MOST_PYTHON_STEPS
        else:
            most = _MOST_COMPILED_STEPS if run.state.selector.current else _MOST_SCIPY_STEPS
        # Steps that keep failing are meeting a jump, over and over.
        is_crawling = needed > (most / 100 if is_failing else most)
        self._crawled = self._crawled + steps if is_crawling else 0
        if self._crawled > _CRAWLING_SHARE * most:
            is_auto = run.problem.options.method == "auto"
            advice = "" if is_auto else ', or be too stiff for this method (try method="auto")'
            raise IntegrationError(
                t,
                f"steps are only {h:.2g} long, and the run would need {needed:.0e} more. "
                f"{_fastest(run, run.rates(t, run.y))} It may chatter at a switch{advice}.",
            )
