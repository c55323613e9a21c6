"""The spectral radius of the next-generation matrix K = F·V⁻¹.

It is a reproduction number only if F and V⁻¹ have no negative entry, so both are checked.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from machines.analyse.matrices import LARGEST_DENSE, LinearSolver, Matrices, factored, solved
from machines.analyse.vector_field import ParameterBatch
from machines.expression.tables import Array, Mask

if TYPE_CHECKING:
    from scipy.sparse import sparray

_MARK_ALL = "Mark every new infection with infection(...), the lagged copy of a marked term too."
_RESERVOIR = (
    "the other boxes keep the infection going by themselves, so there is no finite count through this one."
)


def radius(F: Matrices, V: Matrices, counted: Mask, names: Sequence[str], rows: ParameterBatch) -> Array:
    """The reproduction number of each row. Only infections into the `counted` states end a generation.

    With h for those states and o for the others, that is the radius of K_hh + K_ho·(1 − K_oo)⁻¹·K_oh, the
    type reproduction number.
    """
    _check_finite(F, names, rows)
    _check_finite(V, names, rows)
    # A stage that only a lag empties, and that feeds nothing, has no bearing on the radius.
    idle = (abs(F).column_sums() == 0) & (abs(V).column_sums() == 0)
    if F.size <= LARGEST_DENSE:
        found = _dense(F, V, idle, counted, names, rows)
    else:
        found = np.array([_sparse(F, V, idle[m], counted, names, rows, m) for m in range(len(idle))])
    rows.refuse((found == 0) & idle.any(axis=1), lambda i: _never_leaves(names[idle[i].argmax()]))
    return np.where(rows.alive, found, np.nan)


def _check_finite(part: Matrices, names: Sequence[str], rows: ParameterBatch) -> None:
    bad = ~np.isfinite(part.values)

    def reason(i: int) -> str:
        name, source = (names[lines[bad[i].argmax()]] for lines in (part.rows, part.columns))
        return (
            f"the rate of {name} has no finite slope in {source} here. "
            "Look for an empty population, or a root of the infected."
        )

    rows.refuse(bad.any(axis=1), reason)
    part.values[bad] = 0.0


def _never_leaves(name: str) -> str:
    return (
        f"without new infections {name} does not fade, so V has no inverse of the right sign and R0 is not "
        f"finite. It needs a rate of recovery or death; or an infection is unmarked. {_MARK_ALL}"
    )


def _lowers(name: str, source: str) -> str:
    return f"V⁻¹ has a negative entry: {source} lowers the rate of {name} by an unmarked term. {_MARK_ALL}"


def _dense(
    F: Matrices, V: Matrices, idle: Mask, counted: Mask, names: Sequence[str], rows: ParameterBatch
) -> Array:
    one = np.eye(F.size)
    gains, losses = F.dense(), V.dense() + idle[:, :, None] * one
    inverse = solved(losses, np.broadcast_to(one, losses.shape))

    def reason(i: int) -> str:
        across = losses[i] * (1 - one)
        if across.max() > 0:
            return _lowers(*(names[k] for k in divmod(int(across.argmax()), F.size)))
        return _never_leaves(names[int(losses[i].sum(axis=0).argmin())])

    rows.refuse(~_is_nonnegative(inverse), reason)
    entered = np.unique(F.rows)
    K = np.nan_to_num(gains[:, entered] @ inverse[:, :, entered], posinf=0.0, neginf=0.0)
    rows.refuse(~_is_nonnegative(K), lambda i: _negative(names[entered[K[i].min(axis=1).argmin()]]))
    h, o = np.flatnonzero(counted[entered]), np.flatnonzero(~counted[entered])
    if len(o):
        onward = solved(
            np.eye(len(o)) - K[:, o][:, :, o], np.broadcast_to(np.eye(len(o)), (len(K), len(o), len(o)))
        )
        rows.refuse(~_is_nonnegative(onward), lambda _: _RESERVOIR)
        K = K[:, h][:, :, h] + K[:, h][:, :, o] @ np.nan_to_num(onward) @ K[:, o][:, :, h]
    return np.asarray(abs(np.linalg.eigvals(K)).max(axis=1, initial=0.0))


def _negative(name: str) -> str:
    return f"the marked terms lower {name}. Mark new infections only, and with a plus sign."


def _is_nonnegative(stack: Array) -> Mask:
    return np.asarray(stack.min(axis=(1, 2), initial=0.0) >= -1e-7 * stack.max(axis=(1, 2), initial=0.0))


def _sparse(
    F: Matrices, V: Matrices, idle: Mask, counted: Mask, names: Sequence[str], rows: ParameterBatch, m: int
) -> float:
    """The number for row `m` of a large model. Infections into states that are not counted join V."""
    from scipy.sparse import diags_array

    gains, others = (
        replace(F, values=F.values[m : m + 1] * mask[F.rows]).sparse(0) for mask in (counted, ~counted)
    )
    losses = V.sparse(m) + diags_array(idle.astype(float))
    ones = np.ones(F.size)
    across = V.values[m] * (V.rows != V.columns)
    marks = F.values[m]
    reason = ""
    if across.max(initial=0.0) > 1e-7 * abs(V.values[m]).max(initial=0.0):
        reason = _lowers(names[V.rows[across.argmax()]], names[V.columns[across.argmax()]])
    elif marks.min(initial=0.0) < -1e-7 * marks.max(initial=0.0):
        reason = _negative(names[F.rows[marks.argmin()]])
    elif not np.all(factored(losses)(ones) > 0):
        reason = _never_leaves(names[int(losses.sum(axis=0).argmin())])
    elif not np.all((solve := factored(losses := losses - others))(ones) > 0):
        reason = _RESERVOIR
    if reason:
        rows.errors.setdefault(m, ValueError(reason))
        return np.nan
    return _perron_root(gains, losses, solve)


def _perron_root(gains: sparray, losses: sparray, solve: LinearSolver) -> float:
    """The largest eigenvalue of V⁻¹·F, where `solve` applies V⁻¹.

    The power method gives a first upper bound μ. Noda's iteration then lowers it by solving with μ·V − F,
    which converges fast.
    """
    x: Array = np.ones(gains.shape[0])
    for _ in range(30):
        image = solve(gains @ x)
        bound = float(np.max(image / x))
        x = image + 0.5 * bound * x
        if not bound:
            return 0.0
        x = np.maximum(x / x.max(), 1e-100)
    first = bound = bound * (1 + 1e-13)
    for _ in range(300):
        z = factored(bound * losses - gains)(losses @ x)
        if not np.all(z > 0):
            break
        fall = float(np.min(x / z))
        bound, x = bound - fall, np.maximum(z / z.max(), 1e-12)
        if fall < 1e-13 * bound or bound < 1e-12 * first:
            break
    return bound if bound > 1e-12 * first else 0.0
