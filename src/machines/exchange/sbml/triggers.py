"""SBML's events, which fire as a condition turns true, as triggers, which fire as a number rises past 0."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from machines.exchange.boxes import event_on_condition
from machines.exchange.sbml.annotations import read_note
from machines.exchange.sbml.mathml import SYMBOL, VALUE, Mathematics
from machines.exchange.sbml.source import title_of
from machines.exchange.sbml.symbols import SymbolTable
from machines.expression.graph import NOW, ONE, TIME, ZERO, Graph, Node
from machines.expression.operations import COMPARISONS, JUMPS
from machines.expression.tracer import Tracer, maximum, node_of, where
from machines.model.system import Trigger
from machines.trace.conditions import crossing_of

if TYPE_CHECKING:
    import libsbml as sbml

# Tells a < b from a ≤ b where the two are equal, and is lost in rounding anywhere else.
_TIE_BREAK = 1e-200
# The roles of the variables that `to_sbml` adds only to steer another simulator.
STEERING_ROLES = ("switch", "side")

# A condition as a number that is above 0 just when it holds. It is ±inf if the condition is constant.
_Margin: TypeAlias = Tracer | float


@dataclass(frozen=True)
class SbmlEvent:
    """One event of the file, in formulas that still hold ids.

    Attributes:
        title: What error messages call it.
        condition: The node of its trigger.
        assignments: The node of the new value of each id that it sets.
        delay: The node of its delay, which must be 0.
        was_true: Whether the trigger counts as true just before time 0 (SBML's `initialValue`).
        is_simultaneous: SBML's `useValuesFromTriggerTime`.
        can_lapse: The opposite of SBML's `persistent`.
    """

    title: str
    condition: int
    assignments: Mapping[str, int]
    delay: int
    was_true: bool
    is_simultaneous: bool
    can_lapse: bool


def read_events(model: sbml.Model, symbols: SymbolTable, mathematics: Mathematics) -> list[SbmlEvent]:
    """The events in the order of firing. Only `to_sbml`'s priorities, which fix that order, are taken."""
    is_ours = bool(read_note(model).role)
    ranked: list[tuple[float, SbmlEvent]] = []
    for element in model.getListOfEvents():
        title = title_of(element)
        priority = _optional_formula(element.getPriority(), title, mathematics)
        rank = 0.0 if priority is None else symbols.graph.constants.get(priority) if is_ours else None
        if rank is None:
            raise ValueError(f"{title} has a priority, and event priorities are not supported.")
        if event := _read_event(element, symbols, mathematics):
            _check_assignments(event, symbols)
            ranked += [(-rank, each) for each in _without_sides(event, symbols)]
    return [event for _, event in sorted(ranked, key=lambda pair: pair[0])]


def _optional_formula(element: sbml.SBase | None, title: str, mathematics: Mathematics) -> int | None:
    return (
        mathematics.formula(element.getMath(), title) if element is not None and element.isSetMath() else None
    )


def _read_event(element: sbml.Event, symbols: SymbolTable, mathematics: Mathematics) -> SbmlEvent | None:
    """None if it has no trigger, or only steers another simulator.

    That is told from the variables that it sets, since editors drop the annotations of events.
    """
    title, trigger = title_of(element), element.getTrigger()
    condition = _optional_formula(trigger, f"the trigger of {title}", mathematics)
    if condition is None:
        return None
    assignments = symbols.formulas(element.getListOfEventAssignments(), f"in {title}, the assignment to")
    kept = {
        name: node
        for name, node in assignments.items()
        if symbols.variables[name].note.role not in STEERING_ROLES
    }
    if assignments and not kept:
        return None
    return SbmlEvent(
        title,
        condition,
        kept,
        _optional_formula(element.getDelay(), title, mathematics) or ZERO,
        was_true=trigger.getInitialValue(),
        is_simultaneous=element.getUseValuesFromTriggerTime(),
        can_lapse=not trigger.getPersistent(),
    )


def _check_assignments(event: SbmlEvent, symbols: SymbolTable) -> None:
    for name in event.assignments:
        variable = symbols.variables[name]
        if name in symbols.assigned:
            raise ValueError(f"{event.title} sets {name}, which an assignment rule sets too.")
        if variable.means_concentration and variable.compartment in event.assignments:
            raise ValueError(
                f"{event.title} sets both the concentration of {name} and the size of its compartment, "
                "which is not supported: simulators disagree on the amount that results."
            )


def _without_sides(event: SbmlEvent, symbols: SymbolTable) -> list[SbmlEvent]:
    """`to_sbml` keeps the side that a condition is on in a variable. A trigger knows that by itself."""
    graph = symbols.graph
    read = [(node, graph.nodes[node][2][1]) for node in graph.find([event.condition], SYMBOL)]
    sides = [
        node
        for node, name in read
        if name in symbols.variables and symbols.variables[name].note.role == "side"
    ]
    if not sides:
        return [event]
    from_each = (
        graph.substitute([event.condition], dict.fromkeys(sides, graph.const(side)))[0] for side in (-1, 1)
    )
    return [replace(event, condition=node) for node in from_each if node != ZERO]


def trigger_of(
    number: int,
    event: SbmlEvent,
    symbols: SymbolTable,
    running: Callable[[int], int],
    places: Mapping[int, int],
    moving: Container[int],
) -> Trigger:
    """`places` has the position of each symbol that is a state, and `moving` the states that have a rate."""
    graph, effect = symbols.graph, {}
    on_time = _no_delay(graph, event.title, running(event.delay))
    for name, node in event.assignments.items():
        variable, value, symbol = symbols.variables[name], Tracer(graph, node), symbols.quantity(name)
        if symbol not in places:
            symbol = symbols.of(name, VALUE).node
        elif variable.means_concentration:
            value = value * symbols.of(variable.compartment)
        effect[places[symbol]] = graph.apply("add", (running(value.node), on_time))
    margin = _margin(graph, running(event.condition), moving, event.title)
    if not event.was_true or graph.varies[margin.node] & TIME:
        # The file says what the condition was just before time 0.
        margin = where(Tracer(graph, NOW) < 0, 1.0 if event.was_true else -1.0, margin)
    return Trigger(
        event_on_condition(number, direction=1),
        "",
        margin.node,
        effect,
        is_simultaneous=event.is_simultaneous,
        can_lapse=event.can_lapse,
    )


def _no_delay(graph: Graph, title: str, delay: int) -> int:
    """0, or NaN with the reason if a parameter later gives the event a delay."""
    reason = f"{title} has a delay that is not 0, and delayed events are not supported"
    if graph.varies[delay] or graph.constants.get(delay, 0.0) != 0:
        raise ValueError(f"{reason}.")
    return graph.apply("require", (graph.apply("equal", (delay, ZERO)),), reason)


def _margin(graph: Graph, condition: int, moving: Container[int], title: str) -> Tracer:
    """A number that is above 0 just when the condition holds. Unlike true and false it shows a near miss."""
    margins: dict[int, _Margin] = {ZERO: -np.inf, ONE: np.inf}

    def of(node: int) -> _Margin:
        return margins[node] if node in margins else abs(Tracer(graph, node)) - _TIE_BREAK

    def logic(node: Node) -> tuple[int, ...]:
        return node[1] if node[0] == "where" or (node[0] == "equal" and ZERO in node[1]) else ()

    for node in graph.reach([condition], logic):
        op, args, _ = graph.nodes[node]
        if op == "where" and args[1] in margins and args[2] in margins:
            test, yes, no = map(of, args)
            margins[node] = _either(_both(test, yes), _both(-test, no))
            if args[2] == ONE or args[1] == ONE:
                margins[node] = _either(-test, yes) if args[2] == ONE else _either(test, no)
        elif op == "equal" and args[1] == ZERO and args[0] in margins:
            margins[node] = -margins[args[0]]
        elif op == "equal":
            margins[node] = _margin_of_equality(graph, node, moving, title)
        elif op in COMPARISONS:
            low, high = (Tracer(graph, arg) for arg in args)
            margins[node] = high - low + (-_TIE_BREAK if op == "less" else _TIE_BREAK)
    whole = of(condition)
    return Tracer(graph, node_of(graph, whole if isinstance(whole, Tracer) else np.sign(whole)))


def _both(a: _Margin, b: _Margin) -> _Margin:
    return -_either(-a, -b)


def _either(a: _Margin, b: _Margin) -> _Margin:
    """The margin of "a or b", which is the larger. A constant side decides it, or drops out."""
    if not isinstance(a, Tracer):
        return a if a > 0 else b
    if not isinstance(b, Tracer):
        return b if b > 0 else a
    return maximum(a, b)


def _margin_of_equality(graph: Graph, equality: int, moving: Container[int], title: str) -> _Margin:
    a, b = (Tracer(graph, arg) for arg in graph.nodes[equality][1])
    if graph.varies[equality] == TIME:
        # Under a `where`, the instant is widened to one that the solver stops in.
        return Tracer(graph, crossing_of(graph, graph.node("where", (equality, ONE, ZERO)))[0])
    smooth = graph.reach([a.node, b.node], lambda node: () if node[0] in JUMPS - {"remainder"} else node[1])
    if any(node == NOW or node in moving for node in smooth):
        raise ValueError(
            f"the trigger of {title} tests a changing quantity for equality, which holds only for an "
            "instant that a solver steps over. That is not supported: write it with >= or <=."
        )
    return _TIE_BREAK - abs(a - b)
