"""The roots that decide whether an equilibrium is stable.

With lags they are the roots of det(λ − Σ Aₖ e^(−λτₖ)) = 0. They are found as eigenvalues, by holding the past
at Chebyshev points.
"""

from typing import Any

import numpy as np

from machines.analyse.flow import Flow, Function
from machines.analyse.matrices import Matrices, factored
from machines.expression.calculus import Row, derivatives
from machines.expression.graph import ONE, ZERO
from machines.expression.lags import lag_of, push_down, steady
from machines.expression.tables import Array

_LARGEST_DENSE = 500
_WANTED = 6


def roots(flow: Flow, t: float, y: Array, values: Array) -> list[Any]:
    """For each row, the roots rightmost first. Zeros are left out: they belong to conserved totals."""
    y = flow.nudged(y)
    slopes = flow.jacobian(t, y, values).within(flow.moving)
    slopes.values[~np.isfinite(slopes.values)] = 0.0
    paces = slopes.pace()
    if flow.system.lags:
        linear = flow.remember("delayed slopes", lambda: _DelayedSlopes(flow))
        found = [
            linear.roots(numbers, pace)
            for numbers, pace in zip(linear.function(t, y, values), paces, strict=True)
        ]
    elif slopes.size <= _LARGEST_DENSE:
        found = list(np.linalg.eigvals(slopes.dense()))
    else:
        found = [_rightmost(slopes.sparse(m), pace) for m, pace in enumerate(paces)]
    return [
        np.sort_complex(each[abs(each) > flow.noise * pace])[::-1]
        for each, pace in zip(found, paces, strict=True)
    ]


def cannot_grow(slopes: Matrices) -> Any:
    """A quick proof, by Gershgorin's discs, that holds wherever states only pass on what they have."""
    diagonal = slopes.diagonal()
    return (abs(slopes).column_sums() - abs(diagonal) + diagonal <= 1e-14 * abs(diagonal)).all(axis=1)


class _DelayedSlopes:
    """The derivatives by each state at each lag. An integral over a lag is a difference of one more state."""

    def __init__(self, flow: Flow) -> None:
        graph = flow.body.graph.copy()
        rates = push_down(graph, flow.body.rates)
        integrands: list[int] = []
        held: dict[int, int] = {}

        def differenced(_: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
            if op != "integral":
                return None
            total, level = (graph.node(kind, (), first + len(integrands)) for kind, first in firsts.items())
            integrands.append(args[0])
            held.update({total: ZERO, level: args[0]})
            change = graph.apply("subtract", (total, graph.apply("past", (total, args[1]))))
            return graph.apply("add", (graph.apply("multiply", (level, lag_of(graph, args[1]))), change))

        firsts = {"state": flow.size, "param": flow.parameters}
        new = graph.rewrite(rates, differenced)
        rates = [*(new[rate] for rate in rates), *integrands]
        seeds: dict[int, Row] = {
            leaf: {(j, ZERO): ONE} for j, leaf in enumerate(graph.leaves("state", len(rates)))
        }
        for node in graph.find(rates, "past"):
            state, then = graph.nodes[node][1]
            seeds[node] = {(graph.nodes[state][2], lag_of(graph, then)): ONE}
        terms = [
            (i, *key, node)
            for i, row in enumerate(derivatives(graph, rates, seeds))
            for key, node in row.items()
        ]
        self.size, (self.rows, self.columns, lags, slopes) = (
            len(rates),
            np.array(terms, dtype=int).reshape(-1, 4).T,
        )
        nodes = [*slopes.tolist(), *lags.tolist()]
        while (settled := steady(graph, nodes, held)) != nodes:
            nodes = settled
        self.function = Function(graph, nodes, flow.parameters)

    def roots(self, numbers: Array, pace: float) -> Any:
        from scipy.interpolate import BarycentricInterpolator
        from scipy.sparse import block_array, coo_array, eye_array, kron

        slopes, lags = np.nan_to_num(numbers, posinf=0.0, neginf=0.0).reshape(2, -1)
        n, is_lagged = self.size, (lags > 0) & (slopes != 0)
        matrix = coo_array(
            (slopes[~is_lagged], (self.rows[~is_lagged], self.columns[~is_lagged])), shape=(n, n)
        )
        reach = np.inf
        if is_lagged.any():
            longest, (lagged, place) = (
                lags[is_lagged].max(),
                np.unique(self.columns[is_lagged], return_inverse=True),
            )
            fastest = max(pace, abs(slopes[self.rows == self.columns]).max(initial=0.0))
            count = int(min(20 + 2 * fastest * longest, max(20, 400 // len(lagged))))
            points = longest * (np.cos(np.pi * np.arange(count + 1) / count) - 1) / 2
            weights = (-1.0) ** np.arange(count + 1) * np.r_[0.5, np.ones(count - 1), 0.5]
            basis = BarycentricInterpolator(points, np.eye(count + 1), wi=weights)
            # Column block 0 is the present of the lagged states; the others are their past.
            reading = (slopes[is_lagged, None] * basis(-lags[is_lagged])).ravel()
            cells = (
                np.repeat(self.rows[is_lagged], count + 1),
                (place[:, None] + len(lagged) * np.arange(count + 1)).ravel(),
            )
            reads = coo_array((reading, cells), shape=(n, len(lagged) * (count + 1))).tocsc()
            ageing = kron(basis.derivative(points)[1:], eye_array(len(lagged)), format="csc")
            present, k = eye_array(n, format="csr")[lagged], len(lagged)
            matrix = block_array(
                [[matrix + reads[:, :k] @ present, reads[:, k:]], [ageing[:, :k] @ present, ageing[:, k:]]]
            )
            reach = 0.5 * count / longest
        if matrix.shape[0] > _LARGEST_DENSE:
            return _rightmost(matrix.tocsc(), pace)
        found = np.linalg.eigvals(matrix.toarray())
        # Beyond its reach the grid has roots of its own, all on the left.
        return found[(abs(found) <= reach) | (found.real >= found.real.max())]


def _rightmost(matrix: Any, pace: float) -> Any:
    """A few eigenvalues of a large matrix, among them an unstable one if there is any.

    (λ + s)/(λ − s) is outside the unit circle just when λ is unstable, and λ/(λ − ε) hides the zeros.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    one, shift = eye_array(matrix.shape[0]), 0.1 * pace
    far, near = factored(matrix - shift * one), factored(matrix - 1e-7 * pace * one)

    def transform(x: Any) -> Any:
        return matrix @ near(x + 2 * shift * far(x))

    start = transform(np.random.default_rng(0).normal(size=matrix.shape[0]))
    if not start.any():
        return np.empty(0)
    operator = LinearOperator(matrix.shape, transform, dtype=float)
    for tolerance in (1e-8, 1e-4, 1e-2):
        try:
            _, vectors = eigs(operator, _WANTED, v0=start, ncv=40, tol=tolerance, maxiter=12)
        except ArpackError:
            continue
        return np.sum(vectors.conj() * (matrix @ vectors), axis=0)
    raise ValueError("the stability of this equilibrium could not be judged: the eigenvalue search failed.")
