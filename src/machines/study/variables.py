"""What a study varies: its names, its ranges, and the rows of values that they make."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.variables import Variable, variable


def variables(machine: Machine, names: Iterable[str]) -> list[Variable]:
    found = [variable(machine.model.spec, machine.model.values, name) for name in names]
    places = {(each.is_initial, each.index.tobytes()): each for each in found}
    for each in found:
        if (twin := places[each.is_initial, each.index.tobytes()]) is not each:
            raise ValueError(f"{each.label} and {twin.label} are the same number. Name it once.")
    return found


def spread(machine: Machine, varied: Sequence[Variable], table: Array) -> tuple[Array, Array]:
    """The machine's values and its start, once for each row of a table with a column for each variable."""
    values, start = (
        np.tile(numbers, (len(table), 1)) for numbers in (machine.model.values, machine.model.start)
    )
    for k in sorted(range(len(varied)), key=lambda k: -len(varied[k].index)):
        # NaN would mean "compute it from the parameters" in a start, so a missing value must stay bad.
        column = (
            np.nan_to_num(table[:, k], nan=np.inf, posinf=np.inf) if varied[k].is_initial else table[:, k]
        )
        (start if varied[k].is_initial else values)[:, varied[k].index] = column[:, None]
    return values, start


class Settings(dict[str, Any]):
    """The `params` that a user's function gets. Reading a name that was not set gives the machine's value."""

    def __init__(self, machine: Machine, given: Any) -> None:
        super().__init__(given)
        self._machine = machine

    def __missing__(self, name: str) -> Any:
        return self._machine.with_params(self).params[name]


def checked_ranges(machine: Machine, ranges: Any, what: str) -> tuple[list[Variable], Array, Array]:
    """The variables that a dict of `(low, high)` names, with their lows and their highs."""
    if not isinstance(ranges, Mapping):
        raise TypeError(f"{what} must map names to (low, high), not {ranges!r:.60}.")
    varied = variables(machine, ranges)
    low, high = np.array([checked_range(*item) for item in ranges.items()]).reshape(-1, 2).T
    for values in spread(machine, varied, np.array([low, high]))[0]:
        machine.model.spec.params.check(values)
    return varied, low, high


def checked_range(name: str, pair: Any) -> tuple[float, float]:
    ends = np.asarray(pair)
    if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(
            f"the range of {name} must be (low, high), finite and with low below high, not {pair!r}."
        )
    return float(ends[0]), float(ends[1])
