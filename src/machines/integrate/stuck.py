"""Why a run cannot go on: a state blows up, a rate is not finite, or the model slides along a switch."""

import math
from typing import Any

import numpy as np

from machines.expression.tables import Array
from machines.integrate.diagnostics import IntegrationError, names_in, why_not_finite
from machines.integrate.run import Run
from machines.solvers.step import ASKED_ATOL
from machines.solvers.underflow import DEEP


@np.errstate(all="ignore")
def why_stuck(run: Run) -> IntegrationError:
    control, system, t, y = run.state.control, run.system, run.step.t, run.y
    least, rates = max(16 * math.ulp(t), 1e-60), run.rates(t, y)
    large = abs(y) > 1e3 * np.maximum(abs(np.resize(run.problem.start, len(y))), 1e-3)
    growing = large & (y * rates > 0) & (y / rates < 1e6 * max(least, 0 if run.state.stepper else control.h))
    if len(blown := np.flatnonzero(growing | (abs(y) > 1e150))):
        cause = "The step dt may be too long." if control.is_fixed else _lost_below_atol(run)
        return IntegrationError(
            t,
            f"{system.label(blown[0])} blows up: it has reached {y[blown[0]]:.3g}, growing without bound. "
            f"{cause or 'Check its rate for a wrong sign.'}",
        )
    if math.isnan(control.error) and (fault := _not_finite_ahead(run, rates, least)):
        return fault
    try:
        run.workspace.raise_any()
    except Exception as error:
        error.add_note(f"(the run had reached t = {t:.7g}. {fastest(run, rates)})")
        raise
    check_sliding(run, least)
    cause = (
        _lost_below_atol(run) or "Its rate may be unbounded here, or jump by more than the tolerances allow."
    )
    return IntegrationError(t, f"the step has shrunk to nothing. {fastest(run, rates)} {cause}")


def _lost_below_atol(run: Run) -> str:
    """Advice, if a state is negative because a step took it across zero where its equation would not."""
    knots, atol = run.dense.knots[: run.step.piece], run.rows[ASKED_ATOL]
    path = run.dense.coefs[: len(knots), 0]
    for i in np.flatnonzero((run.y < 0) & (path > 0).any(axis=0))[:20]:
        last = np.flatnonzero(path[:, i] > 0)[-1]
        before = path[last].copy()
        size, before[i] = before[i], 0.0
        before[abs(before) < DEEP * atol] = abs(before[abs(before) < DEEP * atol])
        if size < DEEP * atol[i] and run.rates(knots[last], before)[i] >= 0:
            return (
                f"At t = {knots[last]:.4g}, {run.system.label(i)} was only {size:.2g}, too small to follow "
                f"with atol = {atol[i]:g}, and the solver's error took it below zero. Give a smaller atol, "
                f"such as {min(size, atol[i]) * 1e-6:.0e}."
            )
    return ""


def _not_finite_ahead(run: Run, rates: Array, least: float) -> IntegrationError | None:
    """Go on along the tangent, further each time, until a rate is not finite."""
    control, system, now = run.state.control, run.system, run.step.t
    furthest = max(1e6 * least, 100 * control.h, 1e-9 * (run.state.stops.until - now))
    for h in (0.0, *np.geomspace(least, control.longest if control.is_fixed else furthest, 40).tolist()):
        t, y = now + h, run.y + h * rates if h else run.y
        ahead = run.rates(t, y)
        if len(bad := np.flatnonzero(~np.isfinite(ahead))):
            cause = why_not_finite(system, run.problem.values, run.tables, system.rates[bad[0]], t, y)
            value = str(ahead[bad[0]]).replace("nan", "NaN")
            return IntegrationError(now, f"the rate of {system.label(bad[0])} is {value}: {cause}")
    return None


@np.errstate(all="ignore")
def fastest(run: Run, rates: Array) -> str:
    i = int(np.argmax(np.nan_to_num(abs(rates) / (run.rows[ASKED_ATOL] + run.step.rtol * abs(run.y)))))
    return f"The fastest state is {run.system.label(i)} = {run.y[i]:.6g}, with the rate {rates[i]:.3g}."


def check_sliding(run: Run, step: float) -> None:
    """Raise if steps of this length are due to a switch that the rates on both sides lead to."""
    system, t = run.system, run.step.t
    if not system.switches.roots:
        return
    # Steps near the rounding of t are too short to show where the rates lead.
    for h in (step, 1e4 * step, 1e8 * step) if step < 1e4 * math.ulp(t) else (step,):
        if run.problem.span[1] - t >= 1e4 * h and (switch := _sliding(run, h)) is not None:
            raise IntegrationError(
                t,
                f"the model chatters at a switch on {names_in(system, switch, 'state')}: the rates on each "
                "side push it back across. Smooth the switch, as in x / (x + 0.01), or make it an Event.",
            )


@np.errstate(all="ignore")
def _sliding(run: Run, step: float) -> int | None:
    """The root function of a switch just ahead, if the rates beyond it lead straight back."""
    first, switches = len(run.system.conditions), run.system.root_functions

    def sides(t: float, y: Array) -> Any:
        return run.root_functions(t, y)[first : len(switches)] > 0

    def led_to(t: float, y: Array) -> Any:
        return sides(t + h / 100, y + h / 100 * run.rates(t, y))

    t, y, h = run.step.t, run.y.copy(), step / 4
    before = sides(t, y)
    for _ in range(40):
        slope = run.rates(t, y)
        if (sides(t + h, y + h * slope) != before).any():
            low, high = 0.0, h
            for _ in range(40):
                middle = (low + high) / 2
                is_before = (sides(t + middle, y + middle * slope) == before).all()
                low, high = (middle, high) if is_before else (low, middle)
            near, far = ((t + way, y + way * slope) for way in (low, high))
            # On a stiff model Euler's steps overshoot, and reach switches that the rates do not lead to.
            back = (sides(*far) != before) & (led_to(*near) != before) & (led_to(*far) == before)
            return switches[first + int(np.argmax(back))] if back.any() else None
        t, y = t + h, y + h * slope
    return None
