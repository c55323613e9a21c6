"""`continuation`, and its result."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from machines.analyse.continuation.curve import EquilibriumCurve
from machines.analyse.continuation.network import BranchNetwork
from machines.analyse.continuation.seeds import StartingPoints
from machines.analyse.forcing import time_when_constant
from machines.analyse.readings import read_at_rest
from machines.analyse.vector_field import ParameterBatch, VectorField, study
from machines.api.derivatives import directions_of
from machines.api.field import initial_states
from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.present.branches import plot_branches
from wiring import cached_property, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("branch", "value", "stable", "kind")


class Branches:
    """The equilibria along a parameter. States that only count, and feed nothing, are left out."""

    def __init__(self, parameter: str, curve: EquilibriumCurve, network: BranchNetwork) -> None:
        self.parameter = parameter
        self._curve = curve
        self._network = network
        self._points = sorted(network.points, key=lambda point: point.u[-1])

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each equilibrium, in order along each branch: `branch`, `value`, `stable`, the states."""
        numbered = [(k, row) for k, rows in enumerate(self._network.branches) for row in rows]
        u = [row.u for _, row in numbered]
        stable = [bool(row.stable) for _, row in numbered]
        return self._table(u, branch=[k for k, _ in numbered], value=[each[-1] for each in u], stable=stable)

    @cached_property
    def points(self) -> pandas.DataFrame:
        """A row for each bifurcation: `kind` (fold, transcritical or hopf), `value`, the states."""
        u, kinds = [point.u for point in self._points], [point.kind for point in self._points]
        return self._table(u, kind=pandas.Series(kinds, dtype=str), value=np.array([each[-1] for each in u]))

    def _table(self, u: Sequence[Array], **columns: object) -> pandas.DataFrame:
        labels = (self._curve.field.labels[i] for i in self._curve.free)
        names = [f"state.{label}" if label in _COLUMNS else label for label in labels]
        states = pandas.DataFrame(np.reshape(u, (-1, len(names) + 1))[:, :-1], columns=names)
        return pandas.concat([pandas.DataFrame(columns), states], axis=1)

    def plot(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """A state, output or flow against the parameter: solid where stable, and dashed where not.

        An array is summed. Without a name, it is the sum of the infected states, or else the first state.
        """
        curve, field = self._curve, self._curve.field
        infected = np.intersect1d(field.infected, curve.free)
        shown = infected if len(infected) else curve.free[:1]

        def heights(points: Sequence[Array]) -> Array:
            u = np.reshape(points, (-1, len(curve.unit)))
            if not len(u):
                return u
            rows = curve.rows_at(u[:, -1])
            y = curve.states(u, np.full(rows.start.shape, np.nan))
            read = y[:, shown].T if name is None else read_at_rest(field, name, curve.t, y, rows.values)
            return np.column_stack([u[:, -1], read.reshape(-1, len(u)).sum(axis=0)])

        lines = [
            (heights([row.u for row in rows]), [row.stable for row in rows])
            for rows in self._network.branches
        ]
        marks = heights([point.u for point in self._points]), [point.kind for point in self._points]
        label = name or (field.labels[shown[0]] if len(shown) == 1 else "all the infected")
        return plot_branches(lines, marks, self.parameter, label, ax)

    def __repr__(self) -> str:
        points = listing(f"{point.kind} at {point.u[-1]:.6g}" for point in self._points)
        return (
            f"<Branches along {self.parameter}, {len(self._network.branches)} in all; bifurcations: {points}>"
        )


def continuation(
    machine: Machine, parameter: str, span: Sequence[float], params: Mapping[str, Any] | None = None
) -> Branches:
    """The branches of equilibria, stable and unstable, as a parameter goes over `span`.

    They are those through the disease-free state and through the machine's equilibrium, at its own value and
    at the span's ends, with all that cross them. A branch ends where an infected or `nonnegative` state would
    go below 0. Conserved totals keep the values that the start gives them.

    Args:
        machine: A machine that does not keep changing with time.
        parameter: The name of a parameter, lags included, of an initial value, or of a constant outer input.
        span: Its lowest and highest value.
        params: Values for the other parameters.
    """
    field, own = study(machine, params)
    low, high = _checked_span(span)
    directions, _ = directions_of(field.spec, field.declared, machine.model.values, parameter)
    params_moved = [i for each in directions for i in each.params]
    states_moved = [i for each in directions for i in each.states]
    # An initial total is spread evenly over its Erlang stages.
    stages = directions[0].stages
    present = np.append(own.values[0, params_moved], stages * own.start[0, states_moved])
    if np.ptp(present) and len(directions) > 1:
        raise ValueError(
            f"{parameter} is an array of different numbers, and continuation varies one. Name an element, "
            f"as in '{parameter}[0]', or multiply the array by a parameter and name that."
        )

    def rows_at(numbers: Array) -> ParameterBatch:
        values, start = (np.tile(each, (len(numbers), 1)) for each in (own.values, machine.model.start))
        values[:, params_moved] = numbers[:, None]
        start[:, states_moved] = numbers[:, None] / stages
        return ParameterBatch(values, initial_states(field.declared, values, start))

    tried = np.array([*dict.fromkeys([float(np.clip(present[0], low, high)), low, high])])
    t = _checked_time(field, rows_at(np.append(tried, 0.618 * low + 0.382 * high)))
    network = BranchNetwork()
    with np.errstate(all="ignore"):
        seeds = StartingPoints(field, rows_at, (low, high), tried, t)
        for seed, curve in seeds:
            network.explore(seed, curve)
    if not network.branches:
        raise ValueError(
            f"continuation found no branch: {seeds.warnings[-1] if seeds.warnings else seeds.failure}"
        )
    for warning in seeds.warnings:
        warnings.warn(warning, stacklevel=2)
    if network.lost:
        lost = listing(dict.fromkeys(f"{each:.6g}" for each in network.lost))
        warnings.warn(
            f"a branch could not be followed beyond {parameter} = {lost}. A rate may jump or be undefined.",
            stacklevel=2,
        )
    return Branches(parameter, seeds.curve, network)


def _checked_span(span: Sequence[float]) -> tuple[float, float]:
    ends = np.asarray(span)
    if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not 0 < abs(ends[1] - ends[0]) < np.inf:
        raise ValueError(f"span must be two different finite numbers, (low, high), not {span!r:.60}.")
    return float(ends.min()), float(ends.max())


def _checked_time(field: VectorField, rows: ParameterBatch) -> float:
    """A time after which nothing changes, for values that are all allowed."""
    for values in rows.values:
        field.spec.params.check(values[: field.spec.params.layout.size])
    t = time_when_constant(field, rows)
    for error in rows.errors.values():
        raise ValueError(f"continuation follows equilibria, and {error}")
    return t
