"""Reading a piecewise polynomial from compiled code."""

import math
from typing import Any

from machines.compile.vectors import horner
from machines.expression.tables import AHEAD, ERROR, EXTEND, PIECE, REPEAT, SLACK, SLOPE
from machines.native.functions import doubles, entry, integers, kernel, native, record_at
from machines.native.simd import load, size_of, spread, store, total
from machines.native.view import View

view_at = record_at(View)
# Rows of up to this many columns stay in the cache while they are filled a few columns at a time.
_NARROW = 64


@native
def find_piece(table: Any, x: float) -> int:
    """The last piece that begins at or before x, or else the first."""
    knots, low, high = doubles(table.knots), 0, table.count
    hint = min(table.hint, high - 1)
    if knots[hint] <= x:
        low = hint
        if hint + 2 < high and x < knots[hint + 2]:
            high = hint + 2
    else:
        high = hint
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= x else (low, middle)
    table.hint = low
    return low


@native
def polynomial(table: Any, piece: int, column: int, offset: float) -> float:
    columns = table.columns
    coefs, value = doubles(table.coefs + 8 * (piece * table.powers * columns + column)), 0.0
    for power in range(table.powers - 1, -1, -1):
        value = value * offset + coefs[power * columns]
    return value


@native
def _locate(table: Any, x: float) -> tuple[int, float, float, float]:
    """The piece, the offset in it (NaN if there is no value), and a repeating table's rounds and rest."""
    knots, rounds = doubles(table.knots), 0.0
    first, last = knots[0], knots[table.count - 1]
    if x > table.furthest:
        table.furthest = x
    if table.outside == REPEAT:
        rounds, x = (x - first) // (last - first), first + (x - first) % (last - first)
    piece, slack = find_piece(table, x), SLACK * max(abs(first), abs(last))
    if x != x or (table.outside == ERROR and not first - slack <= x <= last + slack):
        return piece, math.nan, rounds, x
    offset = (max(x, first) if table.outside == EXTEND else min(max(x, first), last)) - knots[piece]
    return piece, offset, rounds, x


def _look_up(at: int, x: float, column: int, asked: int) -> float:
    table = view_at(at)
    (piece, offset, rounds, x), first = _locate(table, x), doubles(table.knots)[0]
    if asked == PIECE:
        number: float = rounds * (table.count - 1) + piece - (x < first)
        return number
    if asked == AHEAD:
        following = 0 if x < first else piece + 1
        return float(doubles(table.knots)[following] - x) if following < table.count else math.inf
    if offset != offset:
        return math.nan
    if asked != SLOPE:
        return polynomial(table, piece, column, offset)
    coefs, slope = doubles(table.coefs + 8 * (piece * table.powers * table.columns + column)), 0.0
    for power in range(table.powers - 1, 0, -1):
        slope = slope * offset + power * coefs[power * table.columns]
    return slope if x >= first else 0.0


def _read_row(at: int, x: float, first: int, width: int, out_at: int) -> float:
    """`polynomial` for `width` columns from the `first` on."""
    table, out = view_at(at), doubles(out_at)
    piece, offset, _, _ = _locate(table, x)
    n, powers = table.columns, table.powers
    horner(out, offset, doubles(table.coefs + 8 * (piece * powers * n + first)), n, powers, width)
    for i in range(width if offset != offset else 0):
        out[i] = math.nan
    return 0.0


def _sample(at: int, times_at: int, count: int, columns_at: int, width: int, out_at: int) -> int:
    """Fill a row for each time with the chosen columns, or with no choice the first ones."""
    table, times, chosen = view_at(at), doubles(times_at), integers(columns_at)
    knots, n, powers, last, first = doubles(table.knots), table.columns, table.powers, table.count - 1, 0
    while first < count:
        piece, end = find_piece(table, times[first]), first + 1
        start, stop = knots[piece], knots[piece + 1] if piece < last else math.inf
        while end < count and start <= times[end] < stop:
            end += 1
        rows, coefs = (times, first, end, start), doubles(table.coefs + 8 * piece * powers * n)
        if columns_at:
            for row in range(first, end):
                for i in range(width):
                    doubles(out_at)[row * width + i] = polynomial(table, piece, chosen[i], times[row] - start)
        elif 4 <= width <= _NARROW and powers <= 8 and end - first > 2:
            _fill_narrow_rows(out_at, rows, coefs, n, powers, width)
        # The degrees of the solver's own polynomials are written out, which is twice as fast.
        elif powers == 5:
            _fill_rows(out_at, rows, coefs, n, 5, width)
        elif powers == 8:
            _fill_rows(out_at, rows, coefs, n, 8, width)
        else:
            _fill_rows(out_at, rows, coefs, n, powers, width)
        first = end
    return 0


@kernel
def _fill_rows(out_at: int, rows: Any, coefs: Any, n: int, powers: int, width: int) -> None:
    times, first, end, start = rows
    for row in range(first, end):
        horner(doubles(out_at + 8 * row * width), times[row] - start, coefs, n, powers, width)


@kernel
def _fill_narrow_rows(out_at: int, rows: Any, coefs: Any, n: int, powers: int, width: int) -> None:
    """Four columns at a time, with their coefficients in registers."""
    (times, first, end, start), zero = rows, spread(0.0)
    for column in range(0, width, 4):
        i = min(column, width - 4)
        c0, c1, c2, c3 = _four_powers(coefs, i, n, 0, powers, zero)
        c4, c5, c6, c7 = _four_powers(coefs, i, n, 4, powers, zero)
        if total(size_of(c5) + size_of(c6) + size_of(c7)) == 0:
            for row in range(first, end):
                x = spread(times[row] - start)
                store(doubles(out_at), row * width + i, c0 + x * (c1 + x * (c2 + x * (c3 + x * c4))))
            continue
        for row in range(first, end):
            x = spread(times[row] - start)
            value = c0 + x * (c1 + x * (c2 + x * (c3 + x * (c4 + x * (c5 + x * (c6 + x * c7))))))
            store(doubles(out_at), row * width + i, value)


@kernel
def _four_powers(coefs: Any, i: int, n: int, k: int, powers: int, zero: Any) -> tuple[Any, Any, Any, Any]:
    return (
        load(coefs, k * n + i) if k < powers else zero,
        load(coefs, (k + 1) * n + i) if k + 1 < powers else zero,
        load(coefs, (k + 2) * n + i) if k + 2 < powers else zero,
        load(coefs, (k + 3) * n + i) if k + 3 < powers else zero,
    )


look_up = entry(_look_up, "didii")
read_row = entry(_read_row, "didiii")
sample = entry(_sample, "ipppppp")
