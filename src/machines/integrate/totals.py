"""The integrals of flows and outputs over a run, by the same run with more states."""

from dataclasses import replace

import numpy as np

from machines.expression.tables import Array
from machines.integrate.diagnostics import IntegrationError
from machines.integrate.integrator import Integrator
from machines.integrate.output import Columns, Recorder
from machines.integrate.problem import Problem
from machines.transform.waits.cohorts import Totals


def totals_at(problem: Problem, totals: Totals, times: Array) -> Array:
    """A row for each time, with a column for each total."""
    if problem.system.is_random:
        raise ValueError(
            "a function draws random numbers, so the run cannot be repeated for its totals. "
            "Count them in a state of their own."
        )
    system, atol = problem.system.with_totals(totals), problem.options.atol
    events = problem.events[: system.own_triggers]
    again = replace(
        problem,
        system=system,
        values=problem.values[: system.vector.size],
        start=problem.start[: system.own],
        span=(problem.span[0], max(problem.span[0], times[-1])),
        options=problem.options._replace(atol=atol[: system.own] if np.ndim(atol) else atol),
        events=(*events, *(trigger.event for trigger in system.triggers[len(events) :])),
    )
    recorder = Recorder(system, times, Columns.of_states(system.totals))
    run = Integrator(again, recorder)
    try:
        run.go()
    except IntegrationError as fault:
        # The first run may have failed at its last time too.
        if fault.t < times[-1] - 1e-6 * (times[-1] - problem.span[0]):
            raise ValueError(f"the total cannot be integrated: {fault}") from None
    # An event that ends the run may come a little sooner this time.
    rows = recorder.result()[1]
    return np.vstack([rows, np.tile(run.y[system.totals], (len(times) - len(rows), 1))])
