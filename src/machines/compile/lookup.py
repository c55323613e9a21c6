"""Reading a piecewise polynomial from compiled code."""

import math
from typing import Any

from machines.compile.native import doubles, entry, integers, native, record_at
from machines.compile.vectors import weigh
from machines.compile.view import View
from machines.expression.tables import ERROR, EXTEND, PIECE, REPEAT, SLACK, SLOPE

view_at = record_at(View)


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
    c = doubles(table.coefs + 8 * (piece * powers * n + first))
    if powers == 5:  # The usual method's, in one pass.
        for i in range(width):
            high = (c[4 * n + i] * offset + c[3 * n + i]) * offset + c[2 * n + i]
            out[i] = (high * offset + c[n + i]) * offset + c[i]
        return 0.0
    for i in range(width):
        out[i] = 0.0
    for power in range(powers - 1, -1, -1):
        for i in range(width):
            out[i] = out[i] * offset + c[power * n + i]
    return 0.0


def _sample(at: int, times_at: int, count: int, columns_at: int, width: int, out_at: int) -> int:
    """Fill a row for each time with the chosen columns, or with no choice the first ones."""
    table, times, chosen = view_at(at), doubles(times_at), integers(columns_at)
    knots, n = doubles(table.knots), table.columns
    piece, last, plain = 0, table.count - 1, 0 if columns_at else table.powers
    for row in range(count):
        t = times[row]
        piece += piece < last and knots[piece + 1] <= t
        if t < knots[piece] or (piece < last and knots[piece + 1] <= t):
            piece = find_piece(table, t)
        x, out = t - knots[piece], doubles(out_at + 8 * row * width)
        first, square = table.coefs + 8 * piece * table.powers * n, x * x
        # The degrees of the solver's own polynomials.
        if plain == 5:
            weigh(out, doubles(first), x, doubles(first + 8 * n), n, (1.0, x, square, square * x), width)
        elif plain == 8:
            cube = square * x
            powers = (1.0, x, square, cube, square * square, square * cube, cube * cube)
            weigh(out, doubles(first), x, doubles(first + 8 * n), n, powers, width)
        else:
            for i in range(width):
                out[i] = polynomial(table, piece, chosen[i] if columns_at else i, x)
    return 0


look_up = entry(_look_up, "didii")
read_row = entry(_read_row, "didiii")
sample = entry(_sample, "iiiiiii")
