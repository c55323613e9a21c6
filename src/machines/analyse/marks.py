"""What a model says of its infection: which states are infected, and which terms are new infections."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from machines.analyse.subsystem import zeroed
from machines.analyse.vector_field import CompiledFunction, MatrixFunction, ParameterBatch, Times, VectorField
from machines.expression.autodiff import derivatives, entries, jacobian
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.lags import push_down, steady
from machines.expression.tables import Array
from machines.model.infection import IMPORTED
from machines.model.names import BadName
from machines.model.strata import LEVELS
from wiring import listing, suggestion

# A term whose gains and losses differ by less than this share of them only moves individuals.
_BALANCED = 1e-9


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
    """The vector field in which the terms marked as imported infections are zero."""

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
    # `levels.I` is the level I of a machine that is stratified by another, even if a compartment is I too.
    for box in (name, f".{name}".replace(f".{LEVELS}.", ".")[1:]):
        if inside := [i for i in field.infected.tolist() if f".{box}." in f".{field.labels[i]}"]:
            return inside
    raise BadName(f"infected= names {name!r}, which is no state. {suggestion(name, layout.paths)}")


def _invader(field: VectorField, rows: ParameterBatch, chosen: list[int]) -> VectorField:
    """The vector field as one strain sees it, with only the `chosen` states as the infected.

    An infection by another strain is no new infection of this one, so it loses its mark.
    """
    graph = field.system.graph.copy()
    system = replace(field.declared, graph=graph)
    if foreign := _foreign_marks(field, graph, rows, chosen):
        new = graph.rewrite(system.roots, lambda node, _, args, __: args[0] if node in foreign else None)
        system = system.mapped(new)
    return VectorField(field.spec, system, chosen)


def _foreign_marks(field: VectorField, graph: Graph, rows: ParameterBatch, chosen: list[int]) -> set[int]:
    """The marked terms in the rates of the chosen states that are infections by another strain.

    Such a term either takes hosts over from the chosen states, or it is a coinfection, which moves them from
    one chosen state to another.
    """
    others = np.setdiff1d(field.infected, chosen).tolist()
    rates = [field.system.rates[i] for i in chosen]
    marks = graph.find(rates, "infection")
    if not (others and marks):
        return set()
    slopes = derivatives(graph, rates, {mark: {mark: ONE} for mark in marks})
    positions, of_mark, nodes = entries(slopes)
    evaluate = CompiledFunction(graph, steady(graph, nodes, {}), field.parameters)
    effects = evaluate(0.0, field.generic_states(rows.start[:1]), rows.values[:1])[0]

    theirs = set(graph.find([field.system.rates[i] for i in others], "infection"))
    their_states = {graph.node("state", (), i) for i in others}
    foreign = set()
    for mark in np.unique(of_mark[effects < 0]).tolist():
        own = np.flatnonzero(of_mark == mark)
        net_gain = effects[own].sum() / abs(effects[own]).sum()
        if net_gain < -_BALANCED and mark in theirs:
            foreign.add(mark)
        elif abs(net_gain) <= _BALANCED and not their_states.isdisjoint(graph.find([mark], "state")):
            # The lagged copy of the strain's own infections also moves hosts on, but is not proportional
            # to the state that it drains.
            losses = [(chosen[positions[k]], nodes[k]) for k in own if effects[k] < 0]
            if all(_vanishes_with(graph, graph.dot([slope, mark]), state) for state, slope in losses):
                foreign.add(mark)
    return foreign


def _vanishes_with(graph: Graph, node: int, state: int) -> bool:
    return zeroed(graph, [node], [state]) == [ZERO]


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
    """Only the marked terms of these nodes."""
    return [graph.apply("subtract", pair) for pair in zip(roots, unmarked(graph, roots), strict=True)]


def check_marks(field: VectorField) -> None:
    """Refuse a model whose marks could not give a right R0."""
    check_infected(field)
    rates = [field.system.rates[i] for i in field.infected]
    names = [field.labels[i] for i in field.infected]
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


def check_stays_free(field: VectorField, rows: ParameterBatch, t: Times, y: Array) -> None:
    """Refuse the rows in which infection appears from none, or from a state that is not listed."""

    functions = field.remember("rates without infection", lambda: _rates_without_infection(field))
    if functions is None:
        return
    rates = functions[0](t, y, rows.values)
    slopes = functions[1](t, y, rows.values)
    count = len(field.infected)
    appears = abs(rates) > 1e-15 * abs(y).max(axis=1, keepdims=True)
    for row in np.flatnonzero((slopes.values > 0).any(axis=1) & rows.alive).tolist():
        feeding = np.unique(slopes.columns[slopes.values[row] > 0]).tolist()
        receiving = _receiving(
            field, field.generic_states(rows.start[row : row + 1]), rows.values[row : row + 1]
        )
        # Imported infection feeds on the susceptible too, but they are there without any infection.
        empty = [] if appears[row].any() else np.flatnonzero(y[row] == 0).tolist()
        suspects = {*receiving, *empty}
        missing = {found for i in suspects.intersection(feeding) for found in _origins(field, i, suspects)}
        if missing:
            rows.errors[row] = ValueError(_left_out(field, sorted(missing)))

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


def _rates_without_infection(field: VectorField) -> tuple[CompiledFunction, MatrixFunction] | None:
    """What is left of the infected states' rates when those states are zero, or None if nothing is.

    The function gives the marked terms and then the whole rates. The matrix is the Jacobian of the latter.
    """
    graph = field.graph.copy()
    rates = [field.nodes[i] for i in field.infected]
    left = zeroed(graph, [*marked(graph, rates), *rates], field.infected)
    if all(node == ZERO for node in left):
        return None
    slopes = jacobian(graph, left[len(rates) :], graph.leaves("state", field.size))
    return CompiledFunction(graph, left, field.parameters), MatrixFunction(graph, slopes, field.parameters)


def _receiving(field: VectorField, y: Array, values: Array) -> list[int]:
    """The states that are not listed as infected, though marked terms add to them."""

    def make() -> CompiledFunction:
        graph = field.graph.copy()
        return CompiledFunction(graph, marked(graph, field.nodes), field.parameters)

    gains = field.remember("marked terms", make)(0.0, y, values)[0]
    return list(np.setdiff1d(np.flatnonzero(gains > 0), field.infected).tolist())


def _origins(field: VectorField, state: int, among: set[int]) -> set[int]:
    """A state and those of `among` that lead to it, or nothing if infection reaches none of them."""
    graph = field.graph.copy()
    found: set[int] = set()
    frontier = {state}
    is_reached = False

    def read(nodes: list[int]) -> set[int]:
        return {graph.nodes[leaf][2] for leaf in graph.find(nodes, "state")}

    while frontier:
        found |= frontier
        rates = [field.nodes[i] for i in frontier]
        is_reached |= bool(graph.find(rates, "infection")) or not read(rates).isdisjoint(
            field.infected.tolist()
        )
        frontier = read(unmarked(graph, zeroed(graph, rates, field.infected))) & among - found
    return found if is_reached else set()


def _left_out(field: VectorField, states: Sequence[int]) -> str:
    names = listing(field.labels[i] for i in states)
    return (
        f"infection passes through {names}, which infected=[...] leaves out, so R0 would miss that route. "
        f"List {names} as infected too."
    )
