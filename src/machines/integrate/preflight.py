"""What can be known before the first step: the lags, and whether the tables reach far enough."""

from __future__ import annotations

import math
from typing import NamedTuple

from machines.integrate.diagnostics import names_in, table_complaint
from machines.integrate.problem import Problem
from machines.integrate.run import Run
from machines.transform.switches import JUMP_PROPAGATIONS

_MOST_STOPS = 2000
# Even the smallest model would take many minutes over this many steps.
_MOST_STEPS = 1e10


class Lags(NamedTuple):
    """The shortest that is not zero, the longest, and how many propagations of a jump are worth a stop."""

    shortest: float
    longest: float
    propagations: int


def check_step_count(problem: Problem) -> None:
    (start, end), dt = problem.span, problem.options.dt or math.inf
    if (end - start) / dt > _MOST_STEPS and not any(event.terminal for event in problem.events):
        raise ValueError(
            f"from {start:g} to {end:g} with dt = {dt:g} is {(end - start) / dt:.2g} steps, which would take "
            'too long. Give a longer dt, or leave it out and use method="auto".'
        )


def preflight(run: Run) -> Lags:
    system, (start, end) = run.system, run.problem.span
    count = len(system.fixed_lags)
    first = (
        run.workspace("preflight", start, run.y, lenient=True).tolist()
        if count or system.timed_tables
        else []
    )
    for node, lag in zip(system.fixed_lags, first, strict=False):
        if not 0 <= lag < math.inf:
            source = f"the lag {names}" if (names := names_in(system, node, "param")) else "a lag"
            rule = "at least 0: h cannot look into the future" if lag < 0 else "finite"
            raise ValueError(f"{source} is {lag:g}, but a lag must be {rule}.")
    if system.timed_tables:
        may_end_early = any(event.terminal for event in run.problem.events)
        last = first if may_end_early else run.workspace("preflight", end, run.y, lenient=True).tolist()
        _check_tables(run, first[count:], last[count:])
    lags = set(first[:count]) - {0.0}
    varying = len(system.lags) - count
    distinct, propagations = len(lags) + varying, JUMP_PROPAGATIONS
    while propagations and math.comb(distinct + propagations + 1, distinct) > _MOST_STOPS:
        propagations -= 1
    return Lags(
        0.0 if varying else min(lags, default=math.inf),
        math.inf if varying else max(lags, default=0),
        propagations,
    )


def _check_tables(run: Run, first: list[float], last: list[float]) -> None:
    system, needs = run.system, dict[object, tuple[int, list[float]]]()
    for node, *ends in zip(system.timed_tables, first, last, strict=True):
        needs.setdefault(system.graph.nodes[node][2].table, (node, []))[1].extend(ends)
    for given, (node, ends) in needs.items():
        table = run.tables.get(given, given)  # type: ignore[call-overload]
        if not (table.covers(min(ends)) and table.covers(max(ends))):
            raise ValueError(table_complaint(system, run.tables, node, min(ends), max(ends)))
