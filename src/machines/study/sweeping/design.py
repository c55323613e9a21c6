"""The design of a sweep: which values each run gets."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.variables import Variable
from machines.solvers.memory import check_fits
from machines.study.variables import variables
from wiring import listing

if TYPE_CHECKING:
    import pandas

# A report gives the reasons of so many runs, and then names a few more.
_REASONS_SHOWN, _MORE_SHOWN = 5, 3


@dataclass(frozen=True)
class SweepDesign:
    """The runs of a sweep: a full grid, or the rows of a DataFrame.

    Attributes:
        varied: The parameters and initial values that are swept.
        table: Their values, with a row for each run and a column for each of them.
        axes: For a grid, the values along each of its dimensions.
        index: For a DataFrame, the label of each run.
    """

    varied: list[Variable]
    table: Array
    axes: list[Array]
    index: NDArray[np.generic] | None = None

    @classmethod
    def of(cls, machine: Machine, over: Mapping[str, ArrayLike] | pandas.DataFrame) -> SweepDesign:
        is_table = hasattr(over, "columns") and hasattr(over, "to_numpy")
        if not (is_table or isinstance(over, Mapping)) or not list(over):
            raise TypeError(
                f"over must be a dict of values by name, or a DataFrame of runs, not {over!r:.60}."
            )
        varied = variables(machine, over)
        columns = [_checked_values(name, over[name]) for name in over]
        if not isinstance(over, Mapping):
            return cls(varied, np.column_stack(columns), [], over.index.to_numpy())
        runs = float(math.prod(len(column) for column in columns))
        # The grid is held twice while it is made.
        check_fits(2 * runs * len(columns), f"a grid of {runs:,.0f} runs", "Take fewer values.")
        grid = np.stack(np.meshgrid(*columns, indexing="ij"), axis=-1)
        return cls(varied, grid.reshape(-1, len(columns)), columns)

    def report(self, reasons: Mapping[int, str], what: str) -> str:
        """A warning that says `what` of some runs, given the reason for each by its number."""
        runs = sorted(reasons)
        lines = [f"{len(runs):,} of {len(self.table):,} runs {what}:"]
        lines += [f"  {self._described(run)}: {reasons[run]}" for run in runs[:_REASONS_SHOWN]]
        if rest := runs[_REASONS_SHOWN:]:
            ending = ", ..." if len(rest) > _MORE_SHOWN else ""
            lines.append(
                f"  and {len(rest):,} more: {listing(map(self._described, rest[:_MORE_SHOWN]))}{ending}"
            )
        return "\n".join(lines)

    def _described(self, run: int) -> str:
        pairs = zip(self.varied, self.table[run], strict=True)
        values = ", ".join(f"{variable.label} = {value:g}" for variable, value in pairs)
        return values if self.index is None else f"run {self.index[run]} ({values})"


def _checked_values(name: str, given: ArrayLike) -> Array:
    array = np.asarray(given)
    if array.ndim != 1 or not len(array) or array.dtype.kind not in "biuf":
        raise ValueError(
            f"the values of {name} must be a list of numbers that is not empty, not {given!r:.60}."
        )
    return array.astype(float)
