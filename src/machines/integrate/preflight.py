"""What can be known before the first step: the lags, and whether the tables reach far enough."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from machines.integrate.diagnostics import names_in, table_complaint
from machines.transform.switches import JUMP_PROPAGATIONS

if TYPE_CHECKING:
    from machines.integrate.integrator import Integrator

_MOST_ECHO_STOPS = 2000


class Lags(NamedTuple):
    """The shortest that is not zero, the longest, and how many echoes of a jump are worth stopping at."""

    shortest: float
    longest: float
    echoes: int


def survey(run: Integrator) -> Lags:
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
    distinct, echoes = len(lags) + varying, JUMP_PROPAGATIONS
    while echoes and math.comb(distinct + echoes + 1, distinct) > _MOST_ECHO_STOPS:
        echoes -= 1
    return Lags(
        0.0 if varying else min(lags, default=math.inf), math.inf if varying else max(lags, default=0), echoes
    )


def _check_tables(run: Integrator, first: list[float], last: list[float]) -> None:
    system, needs = run.system, dict[object, tuple[int, list[float]]]()
    for node, *ends in zip(system.timed_tables, first, last, strict=True):
        needs.setdefault(system.graph.nodes[node][2].table, (node, []))[1].extend(ends)
    for given, (node, ends) in needs.items():
        table = run.tables.get(given, given)  # type: ignore[call-overload]
        if not (table.covers(min(ends)) and table.covers(max(ends))):
            raise ValueError(table_complaint(system, run.tables, node, min(ends), max(ends)))
