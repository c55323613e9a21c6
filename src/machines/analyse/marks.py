"""What a model says of its infection: which states are infected, and which terms are new infections."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from machines.analyse.subsystem import zeroed
from machines.analyse.vector_field import Function, MatrixFunction, ParameterBatch, VectorField
from machines.expression.autodiff import derivatives, jacobian
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.lags import push_down, steady
from machines.expression.tables import Array
from machines.model.infection import IMPORTED
from machines.model.names import BadName
from wiring import listing, suggestion


def with_infected(field: VectorField, rows: ParameterBatch, names: Iterable[str] | str | None) -> VectorField:
    """The vector field with only these states, or the infected states of these boxes, as the infected.

    Imported infections are 0 in it.
    """
    field = without_imports(field)
    if names is None:
        return field
    chosen = {i for name in ([names] if isinstance(names, str) else names) for i in _named(field, name)}
    if not chosen:
        raise ValueError('infected= names no state. Give some, as in infected=["E2", "I2"].')
    return field.remember(("infected", frozenset(chosen)), lambda: _invader(field, rows, sorted(chosen)))


def without_imports(field: VectorField) -> VectorField:
    def make() -> VectorField:
        if not any(op == "infection" and data == IMPORTED for op, _, data in field.system.graph.nodes):
            return field
        system = field.declared.editable()
        new = system.graph.rewrite(
            system.roots, lambda _, __, ___, data: ZERO if data == IMPORTED else None, ["infection"]
        )
        return VectorField(field.spec, system.mapped(new))

    return field.remember("without imports", make)


def _named(field: VectorField, name: str) -> list[int]:
    layout = field.spec.states
    if entries := layout.matches(name):
        return list(layout.part(entries)[1].tolist())
    if layout.knows(name):
        return list(layout.select(f"*.{name.removeprefix('*.')}").index.ravel().tolist())
    if inside := [i for i in field.infected.tolist() if f".{name}." in f".{field.labels[i]}"]:
        return inside
    raise BadName(f"infected= names {name!r}, which is no state. {suggestion(name, layout.paths)}")


def _invader(field: VectorField, rows: ParameterBatch, chosen: list[int]) -> VectorField:
    """To one strain, an infection by another that takes over its hosts is a loss like any other."""
    graph, others = field.system.graph.copy(), np.setdiff1d(field.infected, chosen).tolist()
    system, rates = replace(field.declared, graph=graph), [field.system.rates[i] for i in chosen]
    theirs = graph.find([field.system.rates[i] for i in others], "infection")
    if shared := sorted(set(theirs).intersection(graph.find(rates, "infection"))):
        total = graph.dot([arg for rate in rates for arg in (ONE, rate)])
        (slopes,) = derivatives(graph, [total], {mark: {mark: ONE} for mark in shared})
        signs = Function(
            graph, steady(graph, [slopes.get(mark, ZERO) for mark in shared], {}), field.parameters
        )
        is_loss = signs(0.0, field.generic(rows.start[:1]), rows.values[:1])[0] < 0
        losses = set(np.array(shared)[is_loss].tolist())
        new = graph.rewrite(system.roots, lambda node, _, args, __: args[0] if node in losses else None)
        system = system.mapped(new)
    return VectorField(field.spec, system, chosen)


def check_infected(field: VectorField) -> None:
    if not len(field.infected):
        raise ValueError(
            'no state is listed as infected. Give each box its own, as in infected=["E", "I"], '
            "and wrap its new infections in infection(...)."
        )


def unmarked(graph: Graph, roots: Sequence[int]) -> list[int]:
    """The same nodes without their marked terms."""
    new = graph.rewrite(roots, lambda _, op, *__: ZERO if op == "infection" else None)
    return [new[root] for root in roots]


def marked(graph: Graph, roots: Sequence[int]) -> list[int]:
    return [graph.apply("subtract", pair) for pair in zip(roots, unmarked(graph, roots), strict=True)]


def check_marks(field: VectorField) -> None:
    check_infected(field)
    rates, names = [field.system.rates[i] for i in field.infected], [field.labels[i] for i in field.infected]
    if not field.system.graph.find(rates, "infection"):
        if outside := _receiving(field, np.ones((1, field.size)), np.full((1, field.parameters), 0.37)):
            raise ValueError(_left_out(field, outside))
        raise ValueError(
            f"no term in the rates of {listing(names)} is marked as new infections. "
            "Wrap each in infection(...), as in infection(p.beta * u.S * u.I)."
        )
    if field.spec.delayed:
        graph = field.graph.copy()
        rates = push_down(graph, rates)
        for name, rate, rest in zip(names, rates, unmarked(graph, rates), strict=True):
            if _lags_a_mark(graph, graph.find([rate], "infection"), rest):
                raise ValueError(
                    f"the rate of {name} seems to hold a lagged copy of its marked term that is not marked, "
                    "and would count as recovery. Wrap the lagged copy in infection(...) too."
                )


def _lags_a_mark(graph: Graph, marks: list[int], rest: int) -> bool:
    """Whether the rest reads the past of every state that the marked terms read, and their parameters."""
    lagged = {graph.nodes[node][1][0] for node in graph.find([rest], "past")}
    if not (marks and lagged) or graph.find(marks, "past"):
        return False
    return lagged.union(graph.find([rest], "param")).issuperset(graph.find(marks, "state", "param"))


def check_stays_free(field: VectorField, rows: ParameterBatch, t: Any, y: Array) -> None:
    """Refuse the rows in which infection appears from none, or from a state that is not listed."""

    def make() -> tuple[Function, MatrixFunction] | None:
        graph, rates = field.graph.copy(), [field.nodes[i] for i in field.infected]
        left = zeroed(graph, [*marked(graph, rates), *rates], field.infected)
        if all(node == ZERO for node in left):
            return None
        slopes = jacobian(graph, left[len(rates) :], graph.leaves("state", field.size))
        return Function(graph, left, field.parameters), MatrixFunction(graph, slopes, field.parameters)

    functions = field.remember("rates without infection", make)
    if functions is None:
        return
    rates, slopes = functions[0](t, y, rows.values), functions[1](t, y, rows.values)
    appears, count = abs(rates) > 1e-15 * abs(y).max(axis=1, keepdims=True), len(field.infected)
    for row in np.flatnonzero((slopes.values > 0).any(axis=1) & rows.alive).tolist():
        feeding = np.unique(slopes.columns[slopes.values[row] > 0]).tolist()
        receiving = _receiving(field, field.generic(rows.start[row : row + 1]), rows.values[row : row + 1])
        # Imported infection feeds on the susceptible too, but they are there without any infection.
        empty = [] if appears[row].any() else np.flatnonzero(y[row] == 0).tolist()
        suspects = {*receiving, *empty}
        missing = [
            found
            for i in feeding
            if i in suspects and (origins := _origins(field, i, suspects)) is not None
            for found in origins
        ]
        if missing:
            rows.errors[row] = ValueError(_left_out(field, sorted(set(missing))))

    def reason(i: int) -> str:
        k = int(appears[i].argmax())
        name = field.labels[field.infected[k % count]]
        if k < count:
            return (
                f"the term marked as infection in the rate of {name} is {rates[i, k]:.3g}, not zero, when "
                f"{listing(field.labels[j] for j in field.infected)} are all zero. List every infectious "
                "state in infected=[...], and mark any imported infection as infection(..., imported=True)."
            )
        return (
            f"there is no disease-free state: with nobody infected, {name} still changes at the rate "
            f"{rates[i, k]:.3g}. Mark any imported infection as infection(..., imported=True), and list "
            "every infected state in infected=[...]."
        )

    rows.refuse(appears.any(axis=1), reason)


def _receiving(field: VectorField, y: Array, values: Array) -> list[int]:
    """The states that are not listed as infected, though marked terms add to them."""

    def make() -> Function:
        graph = field.graph.copy()
        return Function(graph, marked(graph, field.nodes), field.parameters)

    gains = field.remember("marked terms", make)(0.0, y, values)[0]
    return list(np.setdiff1d(np.flatnonzero(gains > 0), field.infected).tolist())


def _origins(field: VectorField, state: int, among: set[int]) -> set[int] | None:
    """A state and those of `among` that lead to it; None if infection reaches none of them."""
    graph, found, frontier, is_reached = field.graph.copy(), set[int](), {state}, False

    def read(nodes: list[int]) -> set[int]:
        return {graph.nodes[leaf][2] for leaf in graph.find(nodes, "state")}

    while frontier:
        found |= frontier
        rates = [field.nodes[i] for i in frontier]
        is_reached |= bool(graph.find(rates, "infection")) or not read(rates).isdisjoint(
            field.infected.tolist()
        )
        frontier = read(unmarked(graph, zeroed(graph, rates, field.infected))) & among - found
    return found if is_reached else None


def _left_out(field: VectorField, states: Sequence[int]) -> str:
    names = listing(field.labels[i] for i in states)
    return (
        f"infection passes through {names}, which infected=[...] leaves out, so R0 would miss that route. "
        f"List {names} as infected too."
    )
