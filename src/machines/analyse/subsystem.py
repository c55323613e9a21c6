"""Subsystems in which some states stay at zero: all the infected, or those that a start leaves empty."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from machines.analyse.vector_field import ParameterBatch, VectorField
from machines.expression.graph import NOW, ZERO, Graph
from machines.expression.lags import LAGS
from machines.expression.tables import Index, Mask
from machines.model.system import OpenSystem


def zeroed(graph: Graph, roots: Sequence[int], states: Iterable[int]) -> list[int]:
    """The same nodes with these states at zero, now and in the past."""
    return graph.substitute(roots, {graph.node("state", (), int(i)): ZERO for i in states})


def held_at_zero(system: OpenSystem, states: Iterable[int]) -> OpenSystem:
    """The system, without its outputs, in which nothing changes these states and they read as zero."""
    held = set(map(int, states))
    emptied = {flow.rate for flow in system.flows if flow.after is not None and flow.source[0][0] in held}
    system = replace(
        system.editable(),
        rates=[ZERO if i in held else rate for i, rate in enumerate(system.rates)],
        drift=[ZERO if i in held else rate for i, rate in enumerate(system.drift)],
        flows=[flow._replace(after=None) if flow.rate in emptied else flow for flow in system.flows],
        signals=(),
        shapes=(),
        triggers=[
            replace(trigger, effect={i: node for i, node in trigger.effect.items() if i not in held})
            for trigger in system.triggers
        ],
    )
    zeros = emptied | {system.graph.node("state", (), i) for i in held}
    return system.mapped(system.graph.rewrite(system.roots, lambda node, *_: ZERO if node in zeros else None))


def disease_free_subsystem(field: VectorField, frozen: bool) -> VectorField:
    """The vector field in which the infected stay at zero. If `frozen`, its time is one more parameter."""

    def make() -> VectorField:
        system = replace(held_at_zero(field.declared, field.infected), history=[None] * field.size)
        return VectorField(field.spec, frozen_in_time(system) if frozen else system)

    return field.remember(("disease-free", frozen), make)


def frozen_in_time(system: OpenSystem) -> OpenSystem:
    """An editable system, without its events, whose time is one more parameter. Its lags stay."""
    system = replace(system, triggers=[])
    graph = system.graph
    time = graph.node("param", (), system.parameters)

    def rule(_: int, op: str, args: tuple[int, ...], data: object) -> int | None:
        if op in LAGS:
            lag = graph.apply("subtract", (time, args[1]))
            return graph.apply(op, (args[0], graph.apply("subtract", (NOW, lag))))
        return time if op == "time" else None

    return replace(system.mapped(graph.rewrite(system.roots, rule)), parameters=system.parameters + 1)


def occupied_subsystem(field: VectorField, rows: ParameterBatch) -> VectorField:
    """The vector field without the states that all rows start at zero and that nothing can fill.

    Rounding would otherwise seed them, and an absent strain or an empty group would seem to grow.
    """
    empty, unused = (np.asarray(~part.any(axis=0)) for part in (rows.start, rows.values))
    if not empty[np.intersect1d(field.infected, field.moving)].any():
        return field
    key = ("empty", empty.tobytes(), unused.tobytes())
    states = field.remember(key, lambda: _staying_empty(field, rows, empty, unused))
    if not np.isin(np.intersect1d(field.infected, field.moving), states).any():
        return field
    return field.remember(
        ("held", states.tobytes()), lambda: VectorField(field.spec, held_at_zero(field.declared, states))
    )


def _staying_empty(field: VectorField, rows: ParameterBatch, empty: Mask, unused: Mask) -> Index:
    """Of the `empty` states, those that stay zero while the `unused` parameters are zero.

    Evaluating the rates shows most of the states that fill. The graph then proves that the rest do not.
    """
    system = field.system
    generic = field.generic_states(rows.start[:1])
    empty = empty & np.array([node in (None, ZERO) for node in system.history], dtype=bool)
    while True:
        fills: Mask = field.rates(0.0, np.where(empty, 0.0, generic), rows.values[:1])[0] != 0
        if not (empty & fills).any() and empty[field.infected].any():
            graph = system.graph.copy()
            zeros = {graph.node("param", (), i): ZERO for i in np.flatnonzero(unused).tolist()}
            zeros |= {graph.node("state", (), i): ZERO for i in np.flatnonzero(empty).tolist()}
            changes = [(i, node) for i, node in field.changes() if empty[i]]
            left = graph.substitute([node for _, node in changes], zeros)
            fills[[i for (i, _), node in zip(changes, left, strict=True) if node != ZERO]] = True
        if not (empty & fills).any():
            return np.flatnonzero(empty)
        empty = empty & ~fills
