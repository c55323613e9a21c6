"""What a study varies: its names, its ranges, and the rows of values that they make."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.variables import Variable, variable


def variables(machine: Machine, names: Iterable[str]) -> list[Variable]:
    """The parameters or initial values that these names stand for. No two may be the same."""
    found = [variable(machine.model.spec, machine.model.values, name) for name in names]
    places = {(each.is_initial, each.index.tobytes()): each for each in found}
    for each in found:
        twin = places[each.is_initial, each.index.tobytes()]
        if twin is not each:
            raise ValueError(f"{each.label} and {twin.label} are the same number. Name it once.")
    return found


def spread(machine: Machine, varied: Sequence[Variable], table: Array) -> tuple[Array, Array]:
    """The machine's parameter values and its initial values, once for each row of a table.

    The table has a column for each variable. Where two reach one number, the narrower wins.
    """
    values = np.tile(machine.model.values, (len(table), 1))
    start = np.tile(machine.model.start, (len(table), 1))
    widest_first = sorted(zip(varied, table.T, strict=True), key=lambda pair: -len(pair[0].index))
    for each, column in widest_first:
        if each.is_initial:
            # In a start, NaN means "compute it from the parameters", but a missing value must be refused.
            start[:, each.index] = np.where(np.isnan(column), np.inf, column)[:, None] / each.stages
        else:
            values[:, each.index] = column[:, None]
    return values, start


class Settings(dict[str, ArrayLike]):
    """The `params` that a user's function gets. Reading a name that was not set gives the machine's value."""

    def __init__(self, machine: Machine, given: Mapping[str, ArrayLike]) -> None:
        super().__init__(given)
        self._machine = machine

    def __missing__(self, name: str) -> ArrayLike:
        value: ArrayLike = self._machine.with_params(self).params[name]
        return value


def checked_ranges(
    machine: Machine, ranges: Mapping[str, ArrayLike], what: str
) -> tuple[list[Variable], Array, Array]:
    """The variables that a dict of `(low, high)` names, with their lows and their highs."""
    if not isinstance(ranges, Mapping):
        raise TypeError(f"{what} must map names to (low, high), not {ranges!r:.60}.")
    varied = variables(machine, ranges)
    low, high = np.array([checked_range(*item) for item in ranges.items()]).reshape(-1, 2).T
    for values in spread(machine, varied, np.array([low, high]))[0]:
        machine.model.spec.params.check(values)
    return varied, low, high


def checked_range(name: str, pair: ArrayLike) -> tuple[float, float]:
    ends = np.asarray(pair)
    if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(
            f"the range of {name} must be (low, high), finite and with low below high, not {pair!r}."
        )
    return float(ends[0]), float(ends[1])
