"""Stall detection: giving up on a run that goes on, but would not reach its end in hours."""

from __future__ import annotations

from typing import NamedTuple

from machines.integrate.diagnostics import IntegrationError
from machines.integrate.run import Run
from machines.integrate.stuck import check_sliding, fastest

_WINDOW = 400


class Progress(NamedTuple):
    """Where a run was when last looked at, and for how many steps it has been too slow."""

    t: float
    steps: int = 0
    rejected: int = 0
    crawled: int = 0


def checked_progress(run: Run, last: Progress) -> Progress:
    state, t, rejected = run.state, run.step.t, run.state.control.rejected
    steps = state.steps - last.steps
    if steps < _WINDOW or state.control.is_fixed:
        return last
    step = max((t - last.t) / steps, 1e-300)
    check_sliding(run, step)
    needed = (run.problem.span[1] - t) / step
    most = 1e7 if run.system.program.calls else 1e9 if state.stepper else 1e8
    most_crawled = most / 5000
    if rejected - last.rejected > steps / 4:
        most /= 100  # Steps that keep failing are meeting a jump, over and over.
    crawled = last.crawled + steps if needed > most else 0
    if crawled > most_crawled:
        rates = run.rates(t, run.y)
        advice = (
            ""
            if run.problem.options.method == "auto"
            else ', or be too stiff for this method (try method="auto")'
        )
        raise IntegrationError(
            t,
            f"steps are only {step:.2g} long, and the run would need {needed:.0e} more. "
            f"{fastest(run, rates)} It may chatter at a switch{advice}.",
        )
    return Progress(t, state.steps, rejected, crawled)
