"""Giving up on a run that goes on, but would not reach its end in hours."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from machines.integrate.diagnostics import IntegrationError, check_sliding, fastest

if TYPE_CHECKING:
    from machines.integrate.integrator import Integrator

_WINDOW = 400


class Pace(NamedTuple):
    """Where a run was when last looked at, and for how many steps it has been too slow."""

    t: float
    steps: int = 0
    rejected: int = 0
    crawled: int = 0


def checked_pace(run: Integrator, last: Pace) -> Pace:
    course = run.course
    steps = course.steps - last.steps
    if steps < _WINDOW or course.fixed:
        return last
    step = max((course.t - last.t) / steps, 1e-300)
    check_sliding(run, step)
    needed = (run.problem.span[1] - course.t) / step
    most = 1e7 if run.system.program.calls else 1e8 if course.external else 1e9
    patience = most / 5000
    if course.rejected - last.rejected > steps / 4:
        most /= 100  # Steps that keep failing are meeting a jump, over and over.
    crawled = last.crawled + steps if needed > most else 0
    if crawled > patience:
        rates = run.workspace("field", course.t, run.y, lenient=True)
        advice = "" if course.may_hand_over else ', or be too stiff for this method (try method="auto")'
        raise IntegrationError(
            course.t,
            f"steps are only {step:.2g} long, and the run would need {needed:.0e} more. "
            f"{fastest(run, rates)} It may chatter at a switch{advice}.",
        )
    return Pace(course.t, course.steps, course.rejected, crawled)
