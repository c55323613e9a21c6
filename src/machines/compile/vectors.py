"""Sums of rows of numbers, which are most of what a Runge-Kutta method does.

Each function takes four columns at a time, if there are that many. The last four may overlap those before, so
`out` must be no part of what is read.
"""

from machines.native.functions import kernel
from machines.native.records import Doubles
from machines.native.simd import load, spread, store


@kernel
def weighted_sum(
    out: Doubles,
    base: Doubles,
    scale: float,
    rows: Doubles,
    stride: int,
    weights: Doubles,
    count: int,
    n: int,
) -> None:
    """out = base + scale · Σ weights[j]·rows[j], for `count` rows of n numbers that begin `stride` apart."""
    if n < 4:
        for i in range(n):
            total = 0.0
            for j in range(count):
                total += weights[j] * rows[j * stride + i]
            out[i] = base[i] + scale * total
        return
    for start in range(0, n, 4):
        i = min(start, n - 4)
        four = spread(0.0)
        for j in range(count):
            four = four + spread(weights[j]) * load(rows, j * stride + i)
        store(out, i, load(base, i) + spread(scale) * four)


@kernel
def horner(out: Doubles, x: float, coefs: Doubles, stride: int, powers: int, n: int) -> None:
    """out = Σ coefs[k]·xᵏ, for `powers` rows of n numbers that begin `stride` apart."""
    highest = (powers - 1) * stride
    if n < 4:
        for i in range(n):
            value = coefs[highest + i]
            for k in range(powers - 2, -1, -1):
                value = value * x + coefs[k * stride + i]
            out[i] = value
        return
    for start in range(0, n, 4):
        i = min(start, n - 4)
        four = load(coefs, highest + i)
        for k in range(powers - 2, -1, -1):
            four = four * spread(x) + load(coefs, k * stride + i)
        store(out, i, four)
