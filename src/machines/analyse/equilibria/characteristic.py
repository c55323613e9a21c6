"""A delay model linearised: x' = Σ Aₖ·x(t − τₖ), whose roots solve det(λ − Σ Aₖ·exp(−λτₖ)) = 0.

Holding the past at Chebyshev points makes it an ODE, whose eigenvalues near zero are those roots. This is
pseudospectral collocation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from machines.analyse.subsystem import frozen_in_time
from machines.analyse.vector_field import CompiledFunction, MatrixFunction, Times, VectorField
from machines.expression.autodiff import Row, derivatives
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.lags import lag_of, push_down, steady
from machines.expression.tables import Array
from machines.model.system import OpenSystem
from machines.transform.waits.forms import lagged_waits
from machines.transform.waits.stages import stages_of

if TYPE_CHECKING:
    from scipy.sparse import sparray

# NumPy gives a real array where no root is complex.
Roots: TypeAlias = NDArray[np.complex128]


class DelayedSlopes:
    """The matrices Aₖ and the lags τₖ of a model's linearisation, compiled.

    A compartment with a fixed delay is written as a delay equation for this. That adds spurious roots: the
    eigenvalues of −Ω, where Ω holds the rates at which members leave the compartment in other ways.

    Attributes:
        size: The number of states, with one more for each integral over the past.
        rows: The row of each entry, over all the Aₖ.
        columns: The column of each entry.
    """

    def __init__(self, field: VectorField) -> None:
        system, labels = frozen_in_time(field.declared.editable()), field.labels
        self._exits = _exit_matrix(system.editable(), labels)
        try:
            system = lagged_waits(system, labels, near_rest=True)
        except ValueError as error:
            raise ValueError(f"stability cannot be judged, as {error} Look at a run with solve.") from None
        graph = system.graph
        rates, held = _without_integrals(graph, push_down(graph, system.rates), system.parameters)
        self.size = len(rates)
        seeds: dict[int, Row] = {
            leaf: {(j, ZERO): ONE} for j, leaf in enumerate(graph.leaves("state", self.size))
        }
        for node in graph.find(rates, "past"):
            state, then = graph.nodes[node][1]
            seeds[node] = {(graph.nodes[state][2], lag_of(graph, then)): ONE}
        rows = derivatives(graph, rates, seeds)
        terms = [(i, j, lag, slope) for i, row in enumerate(rows) for (j, lag), slope in row.items()]
        self.rows, self.columns, lags, slopes = np.array(terms, dtype=int).reshape(-1, 4).T
        nodes = [*slopes.tolist(), *lags.tolist()]
        while (settled := steady(graph, nodes, held)) != nodes:
            nodes = settled
        self._function = CompiledFunction(graph, nodes, system.parameters)

    def __call__(self, t: Times, y: Array, values: Array) -> list[tuple[Array, Roots]]:
        """For each row: the entries of every Aₖ followed by the lag of each, and the spurious roots."""
        values = np.column_stack([values, np.broadcast_to(t, len(values))])
        spurious = np.empty((len(y), 0), dtype=complex)
        if self._exits:
            spurious = -np.linalg.eigvals(self._exits(t, y, values).dense()).astype(complex)
        return list(zip(self._function(t, y, values), spurious, strict=True))

    def as_ode(self, numbers: Array, rate_scale: float) -> tuple[sparray, float]:
        """The ODE's sparse matrix, and how far from zero its eigenvalues are true roots."""
        from scipy.interpolate import BarycentricInterpolator
        from scipy.sparse import block_array, coo_array, eye_array, kron

        slopes, lags = np.nan_to_num(numbers, posinf=0.0, neginf=0.0).reshape(2, -1)
        n = self.size
        late = (lags > 0) & (slopes != 0)
        now = coo_array((slopes[~late], (self.rows[~late], self.columns[~late])), shape=(n, n))
        if not late.any():
            return now, np.inf
        lagged, place = np.unique(self.columns[late], return_inverse=True)
        k = len(lagged)
        longest = lags[late].max()
        fastest = max(rate_scale, abs(slopes[self.rows == self.columns]).max(initial=0.0))
        count = int(min(20 + 2 * fastest * longest, max(20, 400 // k)))
        each = np.arange(count + 1)
        points = longest * (np.cos(np.pi * each / count) - 1) / 2
        weights = (-1.0) ** each * np.r_[0.5, np.ones(count - 1), 0.5]
        basis = BarycentricInterpolator(points, np.eye(count + 1), wi=weights)
        # The first k columns are the present of the lagged states; the others are their past.
        cells = np.repeat(self.rows[late], count + 1), (place[:, None] + k * each).ravel()
        reading = (slopes[late, None] * basis(-lags[late])).ravel()
        reads = coo_array((reading, cells), shape=(n, k * (count + 1))).tocsc()
        ageing = kron(basis.derivative(points)[1:], eye_array(k), format="csc")
        present = eye_array(n, format="csr")[lagged]
        blocks = [[now + reads[:, :k] @ present, reads[:, k:]], [ageing[:, :k] @ present, ageing[:, k:]]]
        return block_array(blocks), 0.5 * count / longest


def _exit_matrix(system: OpenSystem, labels: Sequence[str]) -> MatrixFunction | None:
    """Ω for all the stages at once."""
    rows: list[Row] = []
    for stage in stages_of(system, labels) if system.has_waits else ():
        first = len(rows)
        for row in stage.exits:
            entries = steady(system.graph, list(row.values()), {})
            rows.append({first + j: entry for j, entry in zip(row, entries, strict=True)})
    return MatrixFunction(system.graph, rows, system.parameters) if rows else None


def _without_integrals(graph: Graph, rates: list[int], parameters: int) -> tuple[list[int], dict[int, int]]:
    """An integral over a lag is its value at rest, plus a difference of one more state.

    Returns the rates with those states' added, and what the new leaves are at rest.
    """
    integrands: list[int] = []
    held: dict[int, int] = {}

    def differenced(_: int, op: str, args: tuple[int, ...], data: object) -> int | None:
        if op != "integral":
            return None
        total = graph.node("state", (), len(rates) + len(integrands))
        level = graph.node("param", (), parameters + len(integrands))
        integrands.append(args[0])
        held.update({total: ZERO, level: args[0]})
        change = graph.apply("subtract", (total, graph.apply("past", (total, args[1]))))
        return graph.apply("add", (graph.apply("multiply", (level, lag_of(graph, args[1]))), change))

    new = graph.rewrite(rates, differenced)
    return [*(new[rate] for rate in rates), *integrands], held
