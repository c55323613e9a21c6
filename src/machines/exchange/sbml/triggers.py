"""SBML's events, which fire as a condition turns true, as triggers, which fire as a number rises past 0."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from machines.exchange.boxes import event_on_condition
from machines.exchange.sbml.annotations import read_note
from machines.exchange.sbml.mathml import SYMBOL, VALUE, Mathematics
from machines.exchange.sbml.source import title_of
from machines.exchange.sbml.symbols import Symbols
from machines.expression.graph import NOW, ONE, TIME, ZERO, Graph
from machines.expression.operations import COMPARISONS, JUMPS
from machines.expression.tracer import Tracer, node_of, where
from machines.model.system import Trigger
from machines.trace.conditions import crossing_of

# Tells a < b from a ≤ b where the two are equal, and is lost in rounding anywhere else.
_HAIR = 1e-200


@dataclass(frozen=True)
class Happening:
    """One event of the file, in formulas that still hold ids."""

    title: str
    condition: int
    assignments: Mapping[str, int]
    delay: int
    was_true: bool
    is_simultaneous: bool
    can_lapse: bool


def read_events(model: Any, symbols: Symbols, mathematics: Mathematics) -> list[Happening]:
    """In the order of firing. Only `to_sbml`'s own priorities are taken, as they just fix that order."""
    is_ours, ranked = bool(read_note(model).role), []
    for event in model.getListOfEvents():
        title, trigger = title_of(event), event.getTrigger()
        priority, delay = (
            mathematics.formula(part.getMath(), title) if part is not None and part.isSetMath() else None
            for part in (event.getPriority(), event.getDelay())
        )
        rank = 0.0 if priority is None else symbols.graph.constants.get(priority) if is_ours else None
        if rank is None:
            raise ValueError(f"{title} has a priority, and event priorities are not supported.")
        if trigger is None or not trigger.isSetMath() or read_note(event).role in ("switch", "side"):
            continue
        assignments = symbols.formulas(event.getListOfEventAssignments(), f"in {title}, the assignment to")
        happening = Happening(
            title,
            mathematics.formula(trigger.getMath(), f"the trigger of {title}"),
            {name: node for name, node in assignments.items() if symbols.variables[name].note.role != "side"},
            delay or ZERO,
            was_true=trigger.getInitialValue(),
            is_simultaneous=event.getUseValuesFromTriggerTime(),
            can_lapse=not trigger.getPersistent(),
        )
        _check_assignments(happening, symbols)
        ranked += [(-rank, each) for each in _without_sides(happening, symbols)]
    return [happening for _, happening in sorted(ranked, key=lambda pair: pair[0])]


def _check_assignments(happening: Happening, symbols: Symbols) -> None:
    for name in happening.assignments:
        variable = symbols.variables[name]
        if name in symbols.assigned:
            raise ValueError(f"{happening.title} sets {name}, which an assignment rule sets too.")
        if variable.is_dense and variable.compartment in happening.assignments:
            raise ValueError(
                f"{happening.title} sets both the concentration of {name} and the size of its compartment, "
                "which is not supported: simulators disagree on the amount that results."
            )


def _without_sides(happening: Happening, symbols: Symbols) -> list[Happening]:
    """`to_sbml` keeps the side that a condition is on in a variable. A trigger knows that by itself."""
    graph = symbols.graph
    read = [(node, graph.nodes[node][2][1]) for node in graph.find([happening.condition], SYMBOL)]
    sides = [
        node
        for node, name in read
        if name in symbols.variables and symbols.variables[name].note.role == "side"
    ]
    if not sides:
        return [happening]
    from_each = (
        graph.substitute([happening.condition], dict.fromkeys(sides, graph.const(side)))[0]
        for side in (-1, 1)
    )
    return [replace(happening, condition=node) for node in from_each if node != ZERO]


def trigger_of(
    number: int,
    happening: Happening,
    symbols: Symbols,
    running: Callable[[int], int],
    places: Mapping[int, int],
    moving: Container[int],
) -> Trigger:
    """`places` has the position of each symbol that is a state, and `moving` the states that have a rate."""
    graph, effect = symbols.graph, {}
    on_time = _no_delay(graph, happening.title, running(happening.delay))
    for name, node in happening.assignments.items():
        variable, value, symbol = symbols.variables[name], Tracer(graph, node), symbols.quantity(name)
        if symbol not in places:
            symbol = symbols.of(name, VALUE).node
        elif variable.is_dense:
            value = value * symbols.of(variable.compartment)
        effect[places[symbol]] = graph.apply("add", (running(value.node), on_time))
    margin = _margin(graph, running(happening.condition), moving, happening.title)
    if not happening.was_true or graph.varies[margin.node] & TIME:
        # The file says what the condition was just before time 0.
        margin = where(Tracer(graph, NOW) < 0, 1.0 if happening.was_true else -1.0, margin)
    return Trigger(
        event_on_condition(number, direction=1),
        "",
        margin.node,
        effect,
        is_simultaneous=happening.is_simultaneous,
        can_lapse=happening.can_lapse,
    )


def _no_delay(graph: Graph, title: str, delay: int) -> int:
    """0, or NaN with the reason if a parameter later gives the event a delay."""
    reason = f"{title} has a delay that is not 0, and delayed events are not supported"
    if graph.varies[delay] or graph.constants.get(delay, 0.0) != 0:
        raise ValueError(f"{reason}.")
    return graph.apply("require", (graph.apply("equal", (delay, ZERO)),), reason)


def _margin(graph: Graph, condition: int, moving: Container[int], title: str) -> Tracer:
    """A number that is above 0 just when the condition holds. Unlike true and false it shows a near miss."""
    margins: dict[int, Any] = {ZERO: -np.inf, ONE: np.inf}

    def of(node: int) -> Any:
        return margins[node] if node in margins else abs(Tracer(graph, node)) - _HAIR

    def logic(node: Any) -> Any:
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
            margins[node] = high - low + (-_HAIR if op == "less" else _HAIR)
    whole = of(condition)
    return Tracer(graph, node_of(graph, whole if isinstance(whole, Tracer) else np.sign(whole)))


def _both(a: Any, b: Any) -> Any:
    return -_either(-a, -b)


def _either(a: Any, b: Any) -> Any:
    for known, other in ((a, b), (b, a)):
        if not isinstance(known, Tracer):
            return known if known > 0 else other
    return np.maximum(a, b)


def _margin_of_equality(graph: Graph, equality: int, moving: Container[int], title: str) -> Any:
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
    return _HAIR - abs(a - b)
