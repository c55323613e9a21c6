"""States that have gone negative: when they did, and whether a flow took from them while they were empty."""

from __future__ import annotations

import math

import numpy as np

from machines.compile.workspace import Workspace
from machines.integrate.output import sampled
from machines.integrate.run import Run
from machines.solvers.step import PEAKS, SIGN_FLAGS
from wiring import listing

# Only so many states in a run are examined closely, since a large model may have thousands.
_MOST_EXAMINED = 20


class NegativeStates:
    """The states of a run that went negative and should not have.

    Those are the states listed in `nonnegative`, and any other that a flow has drained below zero. A state
    that starts negative, or that its `dynamics` or a negative inflow takes there, may well be meant to.

    Attributes:
        found: For each, the time at which it fell below zero, and its position.
        cause: A sentence that names the flows which drained the first such state, or an empty text.
    """

    def __init__(self) -> None:
        self.found: list[tuple[float, int]] = []
        self.cause = ""
        self._examined = 0

    def examine(self, run: Run) -> None:
        """Look at the states that the compiled monitor has just marked, and stop watching them."""
        flags = run.rows[SIGN_FLAGS]
        marked = np.flatnonzero(flags < 0)
        flags[marked] = 0
        declared = np.isin(marked, run.system.nonnegative)
        for state, is_declared in zip(marked.tolist(), declared.tolist(), strict=True):
            t = seen = run.rows[PEAKS].item(state)
            flows = []
            if self._examined < _MOST_EXAMINED and run.problem.start[state] >= 0:
                self._examined += 1
                t = _time_of_crossing(run, state, seen)
                just_before = max(t, math.nextafter(seen, -math.inf))
                flows = _draining(run, state, (t + seen) / 2) or _draining(run, state, just_before)
            if is_declared or flows:
                self.found.append((t, state))
            if flows and not self.cause:
                self.cause = _complaint(run.system.label(state), flows)


def _time_of_crossing(run: Run, state: int, seen: float) -> float:
    """The last time at which the state was not negative, before it was `seen` to be."""
    knots = run.dense.knots[: run.step.piece + 1]
    times = np.append(knots[knots <= seen], seen)
    for _ in range(8):
        above = np.flatnonzero(sampled(run.dense.view, times[:-1], 1, np.array([state]))[:, 0] >= 0)
        last = above[-1] if len(above) else 0
        times = np.linspace(times[last], times[last + 1], 50)
    return float(times[0])


def _draining(run: Run, state: int, t: float) -> list[str]:
    """The names of the flows that would take the state below zero at this time, if they alone would.

    A flow that reads the past, as the end of a fixed wait does, need not stop when its source is empty.
    """
    system, flows = run.system, run.system.flows
    leaving = ((k, flow) for k, flow in enumerate(flows) if flow.change.get(state, 0) < 0)
    exits = {k: -flow.change[state] for k, flow in leaving if not system.graph.find([flow.rate], "recall")}
    if not exits:
        return []
    y = sampled(run.dense.view, np.array([t]), system.size)[0]
    y[state] = 0.0
    program = system.program_for("flow rates", lambda: [flow.rate for flow in flows])
    flow_rates = Workspace(program, run.problem.values, run.tables)("values", t, y, lenient=True)
    taken = {k: count * flow_rates[k] for k, count in exits.items() if flow_rates[k] > 0}
    if not 0 < -run.rates(t, y)[state] <= (1 + 1e-9) * sum(taken.values()):
        return []
    names = system.outputs.labels[-len(flows) :]
    return [names[k] for k in taken]


def _complaint(state: str, flows: list[str]) -> str:
    subject = f"The flow {flows[0]} takes" if len(flows) == 1 else f"The flows {listing(flows, 4)} take"
    return (
        f"{subject} from {state} even when it is empty. A flow's rate is the total that moves in a unit of "
        "time, so a rate for each member must be multiplied by the state that they leave."
    )
