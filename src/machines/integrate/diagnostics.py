"""Why a run cannot go on, in the model's own names."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.autodiff import operands
from machines.expression.tables import Array
from machines.integrate.output import sampled
from machines.integrate.system import CompiledSystem
from machines.solvers import course as c
from wiring.errors import listing

if TYPE_CHECKING:
    from machines.integrate.integrator import Integrator

_SIGNS = {"add": "+", "subtract": "−", "multiply": "×", "divide": "/", "power": "**", "remainder": "%"}


class IntegrationError(Exception):
    def __init__(self, t: float, cause: str) -> None:
        super().__init__(f"at t = {t:.7g}, {cause}")
        self.t = t


def names_in(system: CompiledSystem, node: int, op: str) -> str:
    """The states or the parameters that a node is computed from."""
    graph, spec = system.graph, system.spec
    labels = spec.states.labels[: system.own] if op == "state" else spec.params.layout.labels
    found = [i for leaf in graph.find([node], op) if (i := graph.nodes[leaf][2]) < len(labels)]
    return listing((labels[i] for i in found), 4) if found else ""


def table_complaint(
    system: CompiledSystem, tables: Mapping[str, Any], node: int, low: float, high: float
) -> str:
    graph = system.graph
    given = graph.nodes[node][2].table
    table = tables.get(given, given)
    if isinstance(given, str):
        return str(table.complaint(low, high, "" if "." in given else f"for the input {given}"))
    readers = {
        i for i in graph.find([*system.signals, *system.rates], "table") if graph.nodes[i][2].table is given
    }
    # The nearest reader has the fewest nodes between it and the table.
    named = [*zip(system.signals, system.outputs.labels, strict=False)][::-1]
    named += [(rate, f"the rate of {system.label(i)}") for i, rate in enumerate(system.rates[: system.own])]
    reaches = ((graph.reach([root]), name) for root, name in named if root >= min(readers, default=0))
    _, reader = min(((len(r), name) for r, name in reaches if readers.intersection(r)), default=(0, ""))
    return str(table.complaint(low, high, reader and f"behind {reader}"))


def why_not_finite(
    system: CompiledSystem, values: Array, tables: Mapping[str, Any], root: int, t: float, y: Array
) -> str:
    """Follow a value that is NaN or infinite down to the operation that made it so."""
    graph = system.graph
    order = graph.reach([root])
    workspace = Workspace(Program(graph, {"values": order}, system.parameters), values, tables)
    value = dict(zip(order, workspace("values", t, y).tolist(), strict=True))
    names = dict(zip(system.signals, system.outputs.labels, strict=False))
    names |= {node: f"the input {name}" for node, name in system.fed}
    node, place = root, ""
    while True:
        op, args, data = graph.nodes[node]
        place, args = f" in {names[node]}" if node in names else place, operands(graph, node)
        if node in system.delays.futures and value[args[0]]:
            then = value.get(system.delays.futures[node], math.nan)
            return f"a lag looks into the future{place}, to t = {then:.7g}."
        taken = [args[1 if value[args[0]] else 2]] if op == "where" else args
        bad = [arg for arg in taken if not math.isfinite(value[arg])]
        if not bad:
            break
        node = bad[0]
    numbers = [f"{value[arg]:.3g}" for arg in args]
    if op in ("table", "recall") and hasattr(tables.get(data.table, data.table), "complaint"):
        return table_complaint(system, tables, node, value[args[0]], value[args[0]])
    if op == "require":
        return f"{data}{place and f' (it is needed{place})'}."
    if op == "pick":
        return f"{graph.nodes[graph.nodes[node][1][0]][2].callback.spec.title} returned {value[node]}{place}."
    if not args:
        return f"it uses the number {value[node]}{place}."
    formula = f" {_SIGNS[op]} ".join(numbers) if op in _SIGNS else f"{op}({', '.join(numbers)})"
    source = f", computed from {states}" if (states := names_in(system, node, "state")) else ""
    return f"it comes from {formula}{place}{source}."


def why_stuck(run: Integrator) -> IntegrationError:
    course, system, y = run.course, run.system, run.y
    t, least = course.t, max(16 * math.ulp(course.t), 1e-60)
    rates = run.workspace("field", t, y, lenient=True)
    with np.errstate(all="ignore"):
        large = abs(y) > 1e3 * np.maximum(abs(np.resize(run.problem.start, len(y))), 1e-3)
        growing = large & (y * rates > 0) & (y / rates < 1e6 * max(least, course.h * course.external))
        for i in np.flatnonzero(growing | (abs(y) > 1e150))[:1]:
            cause = "The step dt may be too long." if course.fixed else "Check its rate for a wrong sign."
            return IntegrationError(
                t, f"{system.label(i)} blows up: it has reached {y[i]:.3g}, growing without bound. {cause}"
            )
        if math.isnan(course.error) and (fault := _not_finite_ahead(run, rates, least)):
            return fault
        try:
            run.workspace.raise_any()
        except Exception as error:
            error.add_note(f"(the run had reached t = {t:.7g}. {fastest(run, rates)})")
            raise
        check_sliding(run, least)
    return IntegrationError(
        t,
        f"the step has shrunk to nothing. {fastest(run, rates)} Its rate may be unbounded here, or jump by "
        "more than the tolerances allow.",
    )


def _not_finite_ahead(run: Integrator, rates: Array, least: float) -> IntegrationError | None:
    """Go on along the tangent, further each time, until a rate is not finite."""
    course, system = run.course, run.system
    furthest = (
        course.longest if course.fixed else max(1e6 * least, 100 * course.h, 1e-9 * (course.until - course.t))
    )
    for h in (0.0, *np.geomspace(least, furthest, 40).tolist()):
        t, y = course.t + h, run.y + h * rates if h else run.y
        ahead = run.workspace("field", t, y, lenient=True)
        for i in np.flatnonzero(~np.isfinite(ahead))[:1]:
            cause = why_not_finite(system, run.problem.values, run.tables, system.rates[i], t, y)
            return IntegrationError(
                course.t, f"the rate of {system.label(i)} is {str(ahead[i]).replace('nan', 'NaN')}: {cause}"
            )
    return None


def fastest(run: Integrator, rates: Array) -> str:
    with np.errstate(all="ignore"):
        i = int(np.argmax(np.nan_to_num(abs(rates) / (run.rows[c.ATOL] + run.course.rtol * abs(run.y)))))
    return f"The fastest state is {run.system.label(i)} = {run.y[i]:.6g}, with the rate {rates[i]:.3g}."


def went_negative(run: Integrator) -> list[tuple[float, int]]:
    """The states that the loop has marked, each with the time at which it fell below zero."""
    flags, knots = run.rows[c.NONNEGATIVE], run.dense.knots[: run.course.pieces + 1]
    states = np.flatnonzero(flags < 0)
    flags[states] = 0
    found = [(run.rows[c.PEAK].item(i), int(i)) for i in states]
    for k, (seen, i) in enumerate(found[:5]):
        times = np.append(knots[knots <= seen], seen)
        for _ in range(8):
            above = np.flatnonzero(sampled(run.dense.view, times[:-1], 1, np.array([i]))[:, 0] >= 0)
            last = above[-1] if len(above) else 0
            times = np.linspace(times[last], times[last + 1], 50)
        found[k] = (float(times[0]), i)
    return found


@np.errstate(all="ignore")
def check_sliding(run: Integrator, step: float) -> None:
    """Raise if steps of this length are due to a switch that the rates on both sides lead to."""
    course, system = run.course, run.system
    # Steps near the rounding of t are too short to show where the rates lead.
    steps = (step, 1e4 * step, 1e8 * step) if step < 1e4 * math.ulp(course.t) else (step,)
    for h in steps if course.watched > course.conditions else ():
        if run.problem.span[1] - course.t < 1e4 * h or (switch := _sliding(run, h)) is None:
            continue
        raise IntegrationError(
            course.t,
            f"the model chatters at a switch on {names_in(system, switch, 'state')}: the rates on each side "
            "push it back across. Smooth the switch, as in x / (x + 0.01), or make it an Event.",
        )


def _sliding(run: Integrator, step: float) -> int | None:
    """The margin of a switch just ahead, if the rates beyond it lead straight back."""
    course = run.course

    def rates(t: float, y: Array) -> Array:
        return run.workspace("field", t, y, lenient=True)

    def sides(t: float, y: Array) -> Any:
        return run.workspace("root functions", t, y, lenient=True)[course.conditions : course.watched] > 0

    t, y, h = course.t, run.y.copy(), step / 4
    before = sides(t, y)
    for _ in range(40):
        slope = rates(t, y)
        if (sides(t + h, y + h * slope) != before).any():
            low, high = 0.0, h
            for _ in range(40):
                middle = (low + high) / 2
                low, high = (
                    (middle, high)
                    if (sides(t + middle, y + middle * slope) == before).all()
                    else (low, middle)
                )
            t, y = t + high, y + high * slope
            beyond = sides(t, y)
            back = (beyond != before) & (sides(t + h / 100, y + h / 100 * rates(t, y)) == before)
            return run.system.root_functions[course.conditions + int(np.argmax(back))] if back.any() else None
        t, y = t + h, y + h * slope
    return None
