"""The equations G(y, λ) = 0 of a curve of equilibria. A point `u` holds the free states y, and then λ.

G is the vector of rates. Each conserved total makes one rate redundant, and takes its place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from machines.analyse.equilibria import stability
from machines.analyse.matrices import Matrices
from machines.analyse.vector_field import CompiledFunction, MatrixFunction, ParameterBatch, VectorField
from machines.expression.autodiff import jacobian
from machines.expression.lags import lag_of, push_down, steady
from machines.expression.tables import Array, Index, Mask

# The share of λ by which differences in it step: their error and their rounding are then both near 1e-10.
_DIFFERENCE = 1e-5
# A weighted sum of the scaled rates that is this small at every trial state is a conserved total.
_CONSERVED = 1e-11
# Totals that differ by less than this share of the states differ by a run's error alone.
_SAME_TOTAL = 1e-5


@dataclass(frozen=True)
class EquilibriumCurve:
    """The equations that every branch of equilibria along one parameter λ satisfies.

    Attributes:
        field: The model's rates.
        rows_at: Gives the parameter values and the initial states for each of some values of λ.
        span: The lowest and the highest λ.
        t: A time after which the model no longer changes.
        free: The positions of the states that are solved for. Counters are left out.
        unit: The usual size of each number of `u`.
        bounded: Which numbers of `u` may not be negative.
        totals: A row of weights for each conserved total.
        redundant: For each total, the free state whose rate it takes the place of.
        offset: How far each total lies from its value at the start.
    """

    field: VectorField
    rows_at: Callable[[Array], ParameterBatch]
    span: tuple[float, float]
    t: float
    free: Index
    unit: Array
    bounded: Mask
    totals: Array
    redundant: Index
    offset: Array | float = 0.0

    def states(self, u: Array, start: Array) -> Array:
        """All the model's states at these points. Those that are not free stay as in `start`."""
        y = start.copy()
        y[:, self.free] = u[..., :-1]
        return y

    def scale(self, u: Array) -> Array:
        """The change in each number that has length 1. Beyond its unit, a state is its own measure."""
        states = np.maximum(self.unit[:-1], 3 * abs(u[:-1])) * np.sqrt(len(self.free))
        return np.append(states, self.unit[-1])

    def linearised(self, u: Array) -> tuple[Array, Array]:
        """G and its Jacobian by u, with each row in its state's unit."""
        low, high = self.span
        value = u[-1]
        step = _DIFFERENCE * max(abs(value), 1e-6 * (high - low) * (low <= 0))
        # Beyond the span a parameter may have no meaning.
        near = np.clip([value, value - step, value + step], min(low, value), max(high, value))
        rows = self.rows_at(near)
        y = self.states(u, rows.start)
        residuals = self.field.rates(self.t, y, rows.values)[:, self.free] / self.unit[:-1]
        slopes = self._dense(
            self.field.jacobian(self.t, self.field.with_trace_infection(y[:1]), rows.values[:1])
        )
        if len(self.totals):
            change, by_state = self._change_in_totals(y, rows)
            residuals[:, self.redundant], slopes[self.redundant] = change - self.offset, by_state
        return residuals[0], np.column_stack([slopes, (residuals[2] - residuals[1]) / (near[2] - near[1])])

    def _dense(self, slopes: Matrices) -> Array:
        return np.asarray(slopes.within(self.free).dense()[0] / self.unit[:-1, None])

    def _change_in_totals(self, y: Array, rows: ParameterBatch) -> tuple[Array, Array]:
        """How far each total is from what it was at the start, and the slopes of that."""
        change, slopes = y - rows.start, np.diag(1 / self.unit[:-1])
        if self.field.spec.delayed:
            held, held_slopes = self.field.remember("held in lags", lambda: _held_in_lags(self.field))
            values = np.hstack([rows.values, rows.start])
            change = change - held(self.t, y, values)
            slopes = slopes - self._dense(
                held_slopes(self.t, self.field.with_trace_infection(y[:1]), values[:1])
            )
        return change[:, self.free] / self.unit[:-1] @ self.totals.T, self.totals @ slopes

    def through(self, u: Array) -> EquilibriumCurve:
        """The curve with this point's totals, which events or a history may have moved from the start's."""
        offset = self.offset + self.linearised(u)[0][self.redundant]
        return replace(self, offset=np.where(abs(offset) > _SAME_TOTAL, offset, 0.0))

    def spectrum(self, u: Array) -> stability.Spectrum:
        rows = self.rows_at(u[-1:])
        return stability.spectra(self.field, self.t, self.states(u, rows.start), rows.values)[0]

    def with_totals(self, is_disease_free: bool = False) -> EquilibriumCurve:
        """The curve with the sums of states that never change; or that never do without infection."""
        random = np.random.default_rng(0)
        low, high = self.span
        size = len(self.free)
        rows = self.rows_at(low + (high - low) * random.uniform(0.1, 0.9, 3))
        y = self.states(self.unit * random.uniform(0.1, 0.4, (3, size + 1)), rows.start)
        is_infected = np.isin(self.free, self.field.infected)
        if is_disease_free:
            y[:, self.field.infected] = 0.0
        rates, slopes = self.field.rates(self.t, y, rows.values), self.field.jacobian(self.t, y, rows.values)
        varied = ~is_infected if is_disease_free else np.ones(size, dtype=bool)
        blocks = [(self._dense(slopes[k : k + 1]) * self.unit[:-1])[:, varied] for k in range(len(y))]
        samples = np.hstack([*blocks, (rates[:, self.free] / self.unit[:-1]).T])
        totals = _left_null_space(np.nan_to_num(samples, posinf=0.0, neginf=0.0))
        # An infected state keeps its own rate, which holds it at exactly 0 on a disease-free branch.
        order = qr(totals * np.where(is_infected, 1e-3, 1), pivoting=True, mode="r")[1] if len(totals) else []
        redundant = np.array(order[: len(totals)], dtype=int)
        totals = np.asarray(np.linalg.solve(totals[:, redundant], totals), dtype=float)
        return replace(self, totals=np.where(abs(totals) > _CONSERVED, totals, 0.0), redundant=redundant)


def _left_null_space(matrix: Array) -> Array:
    """Rows w with w·matrix = 0. The rows are scaled first, so that a slow state does not pass for a total."""
    size = np.linalg.norm(matrix, axis=1)
    size[size == 0] = 1.0
    triangle = np.asarray(np.linalg.qr((matrix / size[:, None]).T, mode="r"))
    vectors, singular, _ = np.linalg.svd(triangle.T)
    rank = np.count_nonzero(singular > _CONSERVED)
    null = vectors[:, rank:].T
    return np.asarray(np.where(abs(null) > _CONSERVED, null, 0.0) / size)


def _held_in_lags(field: VectorField) -> tuple[CompiledFunction, MatrixFunction]:
    """What a total has gained within its lags since the start, whose states follow the parameters.

    If a sum of states has the rate g(now) − g(τ ago), it is the sum less τ·g that is conserved. That rate,
    with the start in place of the states τ ago, is the change in g.
    """
    graph = field.system.graph.copy()
    rates, start = push_down(graph, field.system.rates), graph.leaves("param", field.size, field.parameters)
    by_time: dict[int, dict[int, int]] = {}
    for node in graph.find(rates, "past"):
        state, then = graph.nodes[node][1]
        by_time.setdefault(then, {})[node] = start[graph.nodes[state][2]]
    terms: list[list[int]] = [[] for _ in rates]
    for then, at_start in by_time.items():
        for each, rate in zip(terms, graph.substitute(rates, at_start), strict=True):
            each += [lag_of(graph, then), rate]
    nodes, parameters = steady(graph, [graph.dot(each) for each in terms], {}), field.parameters + field.size
    slopes = jacobian(graph, nodes, graph.leaves("state", field.size))
    return CompiledFunction(graph, nodes, parameters), MatrixFunction(graph, slopes, parameters)
