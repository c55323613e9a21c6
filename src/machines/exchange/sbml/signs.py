"""Which flows can run backward. In SBML, an irreversible reaction's rate is never negative."""

import math
from collections.abc import Mapping

import numpy as np

from machines.expression.graph import Node
from machines.expression.tables import Array
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem

# How many points are tried. A large model gets fewer, so that writing it stays quick.
_MOST_POINTS = 200
_FEWEST_POINTS = 8
_MOST_EVALUATED_NODES = 1_000_000
# A rate such as N − S − I can miss 0 by rounding.
_ROUNDING = 1e-9


def reversible_flows(spec: ModelSpec, system: OpenSystem, values: Array, start: Array) -> set[int]:
    """The positions of the flows whose rates are negative at one of many random states and times.

    The parameters have these `values`. Compartments, and states that are declared nonnegative, are never
    tried below 0. The points are the same on every call, so a machine always gives the same file.
    """
    rates = {k: flow.rate for k, flow in enumerate(system.flows) if flow.after is None}
    order = system.graph.reach(rates.values())
    compartments = {state for flow in system.flows for state, _ in (*flow.source, *flow.target)}
    has_no_sign = np.ones(len(start), bool)
    has_no_sign[list(compartments | set(spec.nonnegative))] = False
    random = np.random.default_rng(0)
    count = min(_MOST_POINTS, max(_FEWEST_POINTS, _MOST_EVALUATED_NODES // (len(order) + 1)))
    found: set[int] = set()
    for _ in range(count):
        states = np.maximum(abs(start), 1.0) * 10 ** random.uniform(-4, 4, len(start))
        states[has_no_sign & (random.random(len(start)) < 0.5)] *= -1
        point = _Point(10 ** random.uniform(-1, 4), states, values)
        numbers = system.graph.evaluate(list(rates.values()), point.value_of, order)
        found.update(k for k, number in zip(rates, numbers, strict=True) if number < -_ROUNDING)
    return found


class _Point:
    """A time, with states and parameters that have been the same for as long as any lag looks back."""

    def __init__(self, time: float, states: Array, values: Array) -> None:
        self._time = time
        self._leaves = {"state": states, "param": values}

    def value_of(self, node: Node, known: Mapping[int, float]) -> float:
        op, args, data = node
        if op == "time":
            return self._time
        if op in self._leaves:
            return float(self._leaves[op][data])
        if op == "past":
            return known[args[0]]
        if op == "integral":
            return known[args[0]] * (self._time - known[args[1]])
        if op == "table" and data.table.covers(known[args[0]]):
            return float(data.table(known[args[0]]))
        return math.nan
