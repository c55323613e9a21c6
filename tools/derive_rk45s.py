"""Derive the coefficients of RK45S, wiredyn's own stabilized Runge-Kutta pair, from its free parameters.

    python tools/derive_rk45s.py

A pair of order 5(4) with twelve stages has far more coefficients than order conditions. This script takes
the free ones as given, solves the order conditions for all the others, and prints the result. That is, to
ten decimals, what src/machines/solvers/methods/stabilized.py holds.

It does not derive the free parameters. They came from a numerical search for the properties that
stabilized.py lists, and that search was not kept. To try another design, change them here: the script also
prints the stability interval and the size of the leading error terms.

The theory is in Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", II.2 and II.6.
"""

import math
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

Array: TypeAlias = NDArray[np.float64]
# A rooted tree is the sorted tuple of the subtrees at its root.
Tree: TypeAlias = tuple["Tree", ...]

# Stages are numbered from 0. The last one is at the step's end, and is the first of the next step.
STAGES = 13

# fmt: off
# The times c of the stages 1 to 11.
TIMES = [
    0.013610503443397008, 0.06874054912874564, 0.27322352696932134, 0.30639928963190827, 0.4026605550294794,
    0.6660801384871973, 0.6437378709267578, 0.7542803626588337, 0.5852606890392263, 0.88931994217523, 1,
]
# For the stages 3 to 11, the weights a from column 2 on. Stage 11 lacks its last, which is derived.
INNER_WEIGHTS = [
    [0.5544515773728667],
    [0.40551827195447976, 0.07842676822195951],
    [0.1282586736895974, 0.13087434350005078, 0.12735525201831974],
    [0.021211291325752276, 0.1545975412088998, 0.1463080207451232, 0.3330480408182326],
    [0.08455804112451087, 0.10991288012783264, 0.14963921890504267, 0.2936643409568857, 0.012266162701849477],
    [-0.14094193334338473, 0.07429590831519112, 0.20198846463658052, 0.37545936466873564,
     -0.27111706375183897, 0.37489640208972247],
    [-0.06497026551125318, -0.06699987779456446, 0.23061684449789238, 0.05315936018720178,
     -0.3000126192257016, 0.3870243028750538, 0.06765129946694116],
    [0.1031741684426199, 0.374980128021146, 0.08941434501631088, -0.2941775565017207, 0.02082357889736772,
     -0.2939849045856476, 0.40460297067619855, 0.41984225250316287],
    [0.21843202585543017, 0.09909240982542186, 0.18890566252085725, 0.20391045960809429, -0.38417547063062196,
     0.5666184140141631, 0.05917748522376413, 0.007271500604995426],
]
# The weights of the last six stages in the error estimate, and in the quartic term of the dense output.
LAST_ERROR_WEIGHTS = [
    0.04073257478193505, 0.052355705002279776, 0.05257675552077906, -0.1726092267552878, -0.04858603850764407,
    0.13563143026085972,
]
LAST_BUMP_WEIGHTS = [
    -7.1175394188150145, 1.033282741254642, 1.1910097379505733, -1.7984328164739871, -0.4962789816689912,
    2.200406307381344,
]
# fmt: on
# Where to look for the last weight of stage 11.
LAST_WEIGHT_RANGE = (0.17, 0.19)


class Coefficients(NamedTuple):
    """A pair with dense output.

    Attributes:
        a: The Runge-Kutta matrix. Its last row is the weights b of the step.
        error: The weights of the error estimate.
        bump: The weights of θ²(1 − θ)², which is added to the cubic through the step's ends and their slopes.
    """

    a: Array
    error: Array
    bump: Array


@cache
def trees(order: int) -> list[Tree]:
    """All the rooted trees with this many vertices. Each stands for one order condition."""
    if order == 1:
        return [()]
    grafted = {
        tuple(sorted((*trunk, branch)))
        for size in range(1, order)
        for branch in trees(size)
        for trunk in trees(order - size)
    }
    return sorted(grafted)


def vertices(tree: Tree) -> int:
    return 1 + sum(map(vertices, tree))


def density(tree: Tree) -> int:
    """Butcher's γ. Weights b have a tree's order condition if b·Φ = 1/γ."""
    return vertices(tree) * math.prod(map(density, tree))


def symmetry(tree: Tree) -> int:
    """Butcher's σ, by which a tree's term in the error is divided."""
    return math.prod(
        math.factorial(tree.count(each)) * symmetry(each) ** tree.count(each) for each in set(tree)
    )


def elementary_weights(a: Array, tree: Tree) -> Array:
    """Butcher's Φ, for each stage."""
    return math.prod((a @ elementary_weights(a, branch) for branch in tree), start=np.ones(len(a)))


def conditions(a: Array, order: int) -> tuple[Array, Array, Array]:
    """For all the trees up to this order: Φ as a row for each, 1/γ, and the order."""
    forest = [tree for k in range(1, order + 1) for tree in trees(k)]
    rows = np.array([elementary_weights(a, tree) for tree in forest])
    return (
        rows,
        1 / np.array([density(tree) for tree in forest]),
        np.array([vertices(tree) for tree in forest]),
    )


def stage_weights(last_weight: float) -> Array:
    """The matrix a but for its last row. Its first two columns give every stage from 2 on the order 2."""
    c = np.array([0, *TIMES, 1])
    a = np.zeros((STAGES, STAGES))
    for stage, weights in enumerate(INNER_WEIGHTS, start=3):
        a[stage, 2 : 2 + len(weights)] = weights
    a[11, 10] = last_weight
    for stage in range(1, STAGES - 1):
        if stage > 1:
            a[stage, 1] = (c[stage] ** 2 / 2 - a[stage] @ c) / c[1]
        a[stage, 0] = c[stage] - a[stage].sum()
    return a


def solved_weights(rows: Array, targets: Array, last: list[float]) -> Array:
    """The weights w that end with `last` and have rows·w = targets. Stage 1, of order 1, has no weight."""
    weights = np.zeros(STAGES)
    weights[STAGES - len(last) :] = last
    unknown = [0, *range(2, STAGES - len(last))]
    weights[unknown] = np.linalg.lstsq(rows[:, unknown], targets - rows @ weights)[0]
    return weights


def step_weights(last_weight: float) -> tuple[Array, Array]:
    """The weights b that come nearest to order 5, and what is left of each order condition."""
    rows, targets, _ = conditions(stage_weights(last_weight), 5)
    b = solved_weights(rows, targets, [0.0])
    return b, rows @ b - targets


def derive() -> Coefficients:
    # With stages of order 2, twelve of the seventeen conditions of order 5 are independent. There are eleven
    # weights b, so one more coefficient must be found with them.
    direction = step_weights(LAST_WEIGHT_RANGE[0])[1]
    last_weight = brentq(lambda guess: step_weights(guess)[1] @ direction, *LAST_WEIGHT_RANGE, xtol=1e-16)
    a = stage_weights(last_weight)
    a[-1] = step_weights(last_weight)[0]
    rows, targets, orders = conditions(a, 4)
    # The estimate is a difference of two methods of order 4 at least.
    error = solved_weights(rows, np.zeros(len(rows)), LAST_ERROR_WEIGHTS)
    # The cubic is exact to order 3, and misses θ⁴ by θ²(1 − θ)².
    bump = solved_weights(rows, np.where(orders == 4, targets, 0), LAST_BUMP_WEIGHTS)
    return Coefficients(a, error, bump)


def stability_interval(a: Array) -> float:
    """How far along the negative axis h·λ can go before a step of y' = λy makes |y| grow."""
    for z in -np.arange(0.01, 100, 0.01):
        if abs(np.linalg.solve(np.eye(len(a)) - z * a, np.ones(len(a)))[-1]) > 1:
            return float(-z)
    return math.inf


def error_constant(a: Array) -> float:
    """The norm of the coefficients of the terms of order 6 in a step's error."""
    terms = [(a[-1] @ elementary_weights(a, tree) - 1 / density(tree)) / symmetry(tree) for tree in trees(6)]
    return float(np.linalg.norm(terms))


def main() -> None:
    a, error, bump = derive()
    print("_A =", [row[:stage].tolist() for stage, row in enumerate(a) if stage])
    print("_ERROR =", error.tolist())
    print("_BUMP =", bump.tolist())
    rows, targets, _ = conditions(a, 5)
    print(f"The order conditions hold to {abs(rows @ a[-1] - targets).max():.1g}.")
    print(f"Steps are stable down to h·λ = −{stability_interval(a):.1f} (Dormand and Prince's: −3.3).")
    print(f"The terms of order 6 have the norm {error_constant(a):.1e} (Dormand and Prince's: 4.0e-04).")


if __name__ == "__main__":
    main()
