"""What can be known before the first step: the lags, and whether the tables reach far enough."""

from __future__ import annotations

import math
from typing import NamedTuple

from machines.expression.tables import Table
from machines.integrate.diagnostics import names_in, table_complaint
from machines.integrate.problem import Problem
from machines.integrate.run import Run
from machines.transform.switches import JUMP_PROPAGATIONS

# A jump comes back after every sum of lags. It is followed only as far as gives at most this many stops.
_MOST_STOPS = 2000
# Even the smallest model would take many minutes over this many steps.
_MOST_STEPS = 1e10


class Lags(NamedTuple):
    """What a run must know of its lags.

    Attributes:
        shortest: The shortest that is not zero; or 0 if any varies.
        longest: The longest; or infinity if any varies.
        propagations: How many times a discontinuity is followed as the lags bring it back.
    """

    shortest: float
    longest: float
    propagations: int


def check_step_count(problem: Problem) -> None:
    """Refuse a `dt` so short that the run would not finish."""
    start, end = problem.span
    dt = problem.options.dt or math.inf
    if (end - start) / dt > _MOST_STEPS and not any(event.terminal for event in problem.events):
        raise ValueError(
            f"from {start:g} to {end:g} with dt = {dt:g} is {(end - start) / dt:.2g} steps, which would take "
            'too long. Give a longer dt, or leave it out and use method="auto".'
        )


def preflight(run: Run) -> Lags:
    """Refuse a bad lag or a table that is too short, in a system that has lags or reads tables by time."""
    system = run.system
    start, end = run.problem.span
    lags, first_reads = _lags_and_reads(run, start)
    for node, lag in zip(system.fixed_lags, lags, strict=True):
        if not 0 <= lag < math.inf:
            names = names_in(system, node, "param")
            source = f"the lag {names}" if names else "a lag"
            rule = "at least 0: h cannot look into the future" if lag < 0 else "finite"
            raise ValueError(f"{source} is {lag:g}, but a lag must be {rule}.")
    if system.timed_tables:
        may_end_early = any(event.terminal for event in run.problem.events)
        last_reads = first_reads if may_end_early else _lags_and_reads(run, end)[1]
        _check_tables(run, first_reads, last_reads)
    fixed = set(lags) - {0.0}
    varying = len(system.lags) - len(lags)
    propagations = _affordable_propagations(len(fixed) + varying)
    if varying:
        return Lags(0.0, math.inf, propagations)
    return Lags(min(fixed, default=math.inf), max(fixed, default=0.0), propagations)


def _lags_and_reads(run: Run, t: float) -> tuple[list[float], list[float]]:
    """The length of each fixed lag, and where each of the system's `timed_tables` is read at this time."""
    count = len(run.system.fixed_lags)
    if not count and not run.system.timed_tables:
        return [], []
    values = run.workspace("preflight", t, run.y, lenient=True).tolist()
    return values[:count], values[count:]


def _affordable_propagations(lags: int) -> int:
    propagations = JUMP_PROPAGATIONS
    while propagations and math.comb(lags + propagations + 1, lags) > _MOST_STOPS:
        propagations -= 1
    return propagations


def _check_tables(run: Run, first_reads: list[float], last_reads: list[float]) -> None:
    """Several boxes may read one table. The error gives all that is missing, and who reads furthest out."""
    system = run.system
    tables = run.given_tables
    ranges: dict[Table, dict[int, tuple[float, float]]] = {}
    for node, first, last in zip(system.timed_tables, first_reads, last_reads, strict=True):
        given = system.graph.nodes[node][2].table
        table = tables[given] if isinstance(given, str) else given
        ranges.setdefault(table, {})[node] = min(first, last), max(first, last)
    for table, by_node in ranges.items():
        low = min(low for low, _ in by_node.values())
        high = max(high for _, high in by_node.values())
        if not (table.covers(low) and table.covers(high)):
            overruns = {
                node: max(table.knots[0] - a, b - table.knots[-1]) for node, (a, b) in by_node.items()
            }
            worst = max(overruns, key=overruns.__getitem__)
            raise ValueError(table_complaint(system, run.tables, worst, low, high))
