"""Sums of rows of n numbers, which are most of what a Runge-Kutta method does.

Each works on up to twelve columns at a time, so that three sums are under way at once. The last four columns
may overlap those before, so `out` must be no part of what is read.
"""

from typing import Any

from machines.native.functions import kernel
from machines.native.simd import load, load_apart, spread, store


@kernel
def copy_row(out: Any, source: Any, n: int) -> None:
    if n >= 4:
        for i in range(0, n, 4):
            store(out, min(i, n - 4), load(source, min(i, n - 4)))
    elif n:
        out[0], out[n // 2], out[n - 1] = source[0], source[n // 2], source[n - 1]


@kernel
def weighted_sum(
    out: Any, base: Any, scale: float, rows: Any, stride: int, weights: Any, gap: int, count: int, n: int
) -> None:
    """out = base + scale · Σ weights[j]·rows[j] over `count` ≥ 1 rows, but for `gap` after the first."""
    if 0 < n < 4:
        p, q, j, w = n // 2, n - 1, 1 + gap, weights[0]
        x, y, z = w * rows[0], w * rows[p], w * rows[q]
        while j < count:
            w, at = weights[j], j * stride
            x, y, z = x + w * rows[at], y + w * rows[at + p], z + w * rows[at + q]
            j += 1
        out[0], out[p], out[q] = base[0] + scale * x, base[p] + scale * y, base[q] + scale * z
        return
    i, factor = 0, spread(scale)
    while i < n:
        o, p, q, j = min(i, n - 4), min(i + 4, n - 4), min(i + 8, n - 4), 1 + gap
        v = spread(weights[0])
        a, b, c = v * load(rows, o), v * load(rows, p), v * load(rows, q)
        while j < count:
            v, at = spread(weights[j]), j * stride
            a, b, c = a + v * load(rows, at + o), b + v * load(rows, at + p), c + v * load(rows, at + q)
            j += 1
        store(out, o, load(base, o) + factor * a)
        store(out, p, load(base, p) + factor * b)
        store(out, q, load(base, q) + factor * c)
        i += 12


@kernel
def short_sum(
    out: Any, base: Any, scale: float, rows: Any, weights: Any, gap: int, count: int, n: int
) -> None:
    """The same for 4 to 12 columns and `count` ≥ 2, where the last row is new, and all must wait for it."""
    p, q, j, v = min(4, n - 4), n - 4, 1 + gap, spread(weights[0])
    a, b, c = v * load(rows, 0), v * load(rows, p), v * load(rows, q)
    while j < count - 1:
        v, at = spread(weights[j]), j * n
        a, b, c = a + v * load(rows, at), b + v * load(rows, at + p), c + v * load(rows, at + q)
        j += 1
    factor, v, at = spread(scale), spread(scale * weights[j]), j * n
    store(out, 0, load(base, 0) + factor * a + v * load_apart(rows, at))
    store(out, p, load(base, p) + factor * b + v * load_apart(rows, at + p))
    store(out, q, load(base, q) + factor * c + v * load_apart(rows, at + q))


@kernel
def horner(out: Any, x: float, coefs: Any, stride: int, powers: int, n: int) -> None:
    """out = Σ coefs[k]·xᵏ for k < powers."""
    top = (powers - 1) * stride
    if n < 4:
        for i in range(n):
            value = coefs[top + i]
            for k in range(powers - 2, -1, -1):
                value = value * x + coefs[k * stride + i]
            out[i] = value
        return
    i, v = 0, spread(x)
    while i < n:
        o, p, q = min(i, n - 4), min(i + 4, n - 4), min(i + 8, n - 4)
        a, b, c = load(coefs, top + o), load(coefs, top + p), load(coefs, top + q)
        for k in range(powers - 2, -1, -1):
            at = k * stride
            a, b, c = a * v + load(coefs, at + o), b * v + load(coefs, at + p), c * v + load(coefs, at + q)
        store(out, o, a)
        store(out, p, b)
        store(out, q, c)
        i += 12
