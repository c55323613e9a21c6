"""Sums of rows of numbers, which are most of what a Runge-Kutta method does.

Each function takes its columns in groups of four, if there are that many, and three groups at a time, so that
the processor need not wait for one sum before it goes on with the next. The last groups may overlap those
before, so `out` must be no part of what is read.

The loops over rows go by the row's place, and not by a count. LLVM would unroll a counted loop, and with so
few rows it would then spend more time in setting the loop up than in running it.
"""

from machines.native.functions import kernel
from machines.native.records import Doubles
from machines.native.simd import load, spread, store


@kernel
def _three_groups(start: int, n: int) -> tuple[int, int, int]:
    """The first column of each of three groups from `start` on, none of which goes beyond n columns."""
    last = n - 4
    return min(start, last), min(start + 4, last), min(start + 8, last)


@kernel
def weighted_sum(
    out: Doubles,
    base: Doubles,
    scale: float,
    rows: Doubles,
    stride: int,
    weights: Doubles,
    gap: int,
    count: int,
    n: int,
) -> None:
    """out = base + scale · Σ weights[j]·rows[j], for `count` rows of n numbers that begin `stride` apart.

    There is at least one row. The `gap` weights after the first are zero, and their rows are passed over.
    """
    if n < 4:
        for i in range(n):
            total = weights[0] * rows[i]
            for j in range(1 + gap, count):
                total += weights[j] * rows[j * stride + i]
            out[i] = base[i] + scale * total
        return
    start = 0
    while start < n:
        a, b, c = _three_groups(start, n)
        weight = spread(weights[0])
        sum_a = weight * load(rows, a)
        sum_b = weight * load(rows, b)
        sum_c = weight * load(rows, c)
        j = 1 + gap
        place = j * stride
        while place < count * stride:
            weight = spread(weights[j])
            sum_a = sum_a + weight * load(rows, place + a)
            sum_b = sum_b + weight * load(rows, place + b)
            sum_c = sum_c + weight * load(rows, place + c)
            j += 1
            place += stride
        store(out, a, load(base, a) + spread(scale) * sum_a)
        store(out, b, load(base, b) + spread(scale) * sum_b)
        store(out, c, load(base, c) + spread(scale) * sum_c)
        start += 12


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
    start = 0
    while start < n:
        a, b, c = _three_groups(start, n)
        value_a = load(coefs, highest + a)
        value_b = load(coefs, highest + b)
        value_c = load(coefs, highest + c)
        place = highest - stride
        while place >= 0:
            value_a = value_a * spread(x) + load(coefs, place + a)
            value_b = value_b * spread(x) + load(coefs, place + b)
            value_c = value_c * spread(x) + load(coefs, place + c)
            place -= stride
        store(out, a, value_a)
        store(out, b, value_b)
        store(out, c, value_c)
        start += 12
