"""Reading a table, which is a piecewise polynomial, from compiled code."""

import math

from machines.compile.vectors import horner
from machines.expression.tables import AHEAD, DISTANCE, ERROR, EXTEND, PIECE, REPEAT, SLACK, SLOPE
from machines.native.functions import doubles, doubles_from, entry, integers, kernel, native, record_at
from machines.native.records import Address, Doubles
from machines.native.view import View

view_at = record_at(View)


@native
def find_piece(table: View, x: float) -> int:
    """The last piece that begins at or before x, or else the first."""
    knots = doubles(table.knots)
    low, high = 0, table.count
    # Most readings are in the piece that was last read, or in the next.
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


@kernel
def _coefficients(table: View, piece: int, column: int) -> Doubles:
    """A polynomial's constant term. Those of the higher powers follow, `table.columns` apart."""
    return doubles_from(table.coefs, piece * table.powers * table.columns + column)


@native
def polynomial(table: View, piece: int, column: int, offset: float) -> float:
    """A column's value at this offset from the start of a piece."""
    coefs = _coefficients(table, piece, column)
    value = 0.0
    for power in range(table.powers - 1, -1, -1):
        value = value * offset + coefs[power * table.columns]
    return value


@native
def slope(table: View, piece: int, column: int, offset: float) -> float:
    """The derivative of `polynomial`."""
    coefs = _coefficients(table, piece, column)
    value = 0.0
    for power in range(table.powers - 1, 0, -1):
        value = value * offset + power * coefs[power * table.columns]
    return value


@native
def _locate(table: View, x: float) -> tuple[int, float, float, float]:
    """Where x lies in a table.

    Returns:
        The piece; the offset in it, which is NaN if the table has no value at x; how many times a repeating
        table has started again; and x less those periods.
    """
    knots = doubles(table.knots)
    first, last = knots[0], knots[table.count - 1]
    periods = 0.0
    if x > table.furthest:
        table.furthest = x
    if table.outside == REPEAT:
        periods = (x - first) // (last - first)
        x = first + (x - first) % (last - first)
    piece = find_piece(table, x)
    slack = SLACK * max(abs(first), abs(last))
    if math.isnan(x) or (table.outside == ERROR and not first - slack <= x <= last + slack):
        return piece, math.nan, periods, x
    inside = max(x, first) if table.outside == EXTEND else min(max(x, first), last)
    return piece, inside - knots[piece], periods, x


def _look_up(table: View, x: float, column: int, asked: int) -> float:
    """What a `table` or a `recall` node gives. `expression/tables.py` lists what can be asked."""
    knots = doubles(table.knots)
    piece, offset, periods, x = _locate(table, x)
    is_before = x < knots[0]
    if asked == PIECE:
        return periods * (table.count - 1) + piece - is_before
    if asked in (AHEAD, DISTANCE):
        following = 0 if is_before else piece + 1
        ahead = knots[following] - x if following < table.count else math.inf
        return ahead if asked == AHEAD else min(ahead, abs(x - knots[piece]))
    if math.isnan(offset):
        return math.nan
    if asked == SLOPE:
        return 0.0 if is_before else slope(table, piece, column, offset)
    return polynomial(table, piece, column, offset)


def _read_row(table: View, x: float, first: int, width: int, out: Doubles) -> float:
    """Write the values at x of `width` columns, from the `first` on."""
    piece, offset, _, _ = _locate(table, x)
    horner(out, offset, _coefficients(table, piece, first), table.columns, table.powers, width)
    if math.isnan(offset):
        for i in range(width):
            out[i] = math.nan
    return 0.0


@kernel
def _powers_in_use(table: View, piece: int, width: int) -> int:
    """How many powers the first `width` columns of a piece have. A method of low degree leaves zeros."""
    coefs = _coefficients(table, piece, 0)
    for power in range(table.powers - 1, 0, -1):
        for i in range(width):
            if coefs[power * table.columns + i] != 0:
                return power + 1
    return 1


def _sample(table: View, times: Doubles, count: int, columns: Address, width: int, out: Address) -> int:
    """Write a row for each of `count` times, with `width` chosen columns, or the first ones if that is 0."""
    knots, stride = doubles(table.knots), table.columns
    k = 0
    while k < count:
        piece = find_piece(table, times[k])
        start = knots[piece]
        end = knots[piece + 1] if piece + 1 < table.count else math.inf
        coefs = _coefficients(table, piece, 0)
        powers = _powers_in_use(table, piece, width)
        first = k
        # Times mostly come in order, so many in a row lie in one piece.
        while k == first or (k < count and start <= times[k] < end):
            values = doubles_from(out, k * width)
            if columns:
                for i in range(width):
                    values[i] = polynomial(table, piece, integers(columns)[i], times[k] - start)
            else:
                horner(values, times[k] - start, coefs, stride, powers, width)
            k += 1
    return 0


look_up = entry(_look_up)
read_row = entry(_read_row)
sample = entry(_sample)
