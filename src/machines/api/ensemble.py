"""`Ensemble`: many stochastic runs, as `simulate` returns them."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from machines.api.dates import as_dates, time_index
from machines.compose.additivity import with_levels_apart
from machines.compose.counting import flows_in_signal
from machines.expression.tables import Array, Index
from machines.integrate.output import Columns, layout_for
from machines.integrate.system import CompiledSystem
from machines.model.names import BadName, Layout, Selection, unused_name
from machines.model.spec import ModelSpec
from machines.model.stages import stage_count, total_shape
from machines.solvers.memory import check_fits
from machines.stochastic.process import JumpProcess
from machines.stochastic.snapshot import RecordedColumns
from wiring import listing

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


class RecordedRuns(NamedTuple):
    """What has been recorded of some runs.

    Attributes:
        data: An array of runs by times by columns.
        ends: When each run ended.
        errors: Why runs failed, by their numbers.
    """

    data: Array
    ends: Array
    errors: dict[int, str]

    @classmethod
    def empty(cls, runs: int, times: int, columns: RecordedColumns) -> RecordedRuns:
        advice = "Keep fewer names with keep=, or fewer times with t_eval=."
        check_fits(runs * (1 + times * columns.width), f"the results of {runs:,} runs", advice)
        return cls(np.empty((runs, times, columns.width)), np.empty(runs), {})


class RunSource(Protocol):
    """What an `Ensemble` gets its runs from: a simulation, or a particle filter."""

    @property
    def system(self) -> CompiledSystem: ...

    @property
    def times(self) -> Array: ...

    def record(self, columns: RecordedColumns, executor: Executor | None) -> RecordedRuns:
        """Do the runs. They are the same ones each time, whatever is recorded of them."""


def first_flow_position(system: CompiledSystem) -> int:
    """Whatever can be read has a position: first the states, then the outputs, and from here on the flows."""
    return system.own + system.outputs.starts[system.outputs.preferred]


def waiting_flow_positions(system: CompiledSystem) -> set[int]:
    """The positions of the flows that end a fixed wait, and of all that reads them. They have no rate."""
    assert isinstance(system.hidden, JumpProcess)
    return {system.own + k for k in system.hidden.without_rate}


def counted_flows(system: CompiledSystem, position: int) -> list[int] | None:
    """The flows whose events make up the total of a flow, or of an output that is a sum of flows.

    It is None for a state or any other output, whose total is an integral. The result counts from flow 0.
    """
    assert isinstance(system.hidden, JumpProcess)
    first_flow = first_flow_position(system)
    if position >= first_flow:
        return [position - first_flow]
    if position < system.own:
        return None
    flows = flows_in_signal(system.spec, system.hidden.input_shapes, position - system.own)
    if flows is None and position in waiting_flow_positions(system):
        raise ValueError(
            f"the output {system.outputs.labels[position - system.own]} reads the end of a fixed wait, which "
            "has no rate in a stochastic run, and is not a sum of flows that could be counted."
        )
    return flows


class Ensemble:
    """Stochastic runs. `ensemble["I"]` is an array with a row for each run, and time as its last axis.

    Attributes:
        t: The output times.
        ends: When each run ended. One that an event ended keeps its last values after that.
        errors: Why runs failed, by their numbers. Their values are NaN.
    """

    def __init__(
        self,
        source: RunSource,
        kept: Columns | None = None,
        dated: ModelSpec | None = None,
        executor: Executor | None = None,
    ) -> None:
        """`dated` is the machine's specification if the runs were given dates, for its day 0."""
        self.t = source.times
        self._source = source
        self._kept = kept
        self._dated = dated
        self._first_flow = first_flow_position(source.system)
        # By whether it is a total, and by position: an array of runs by times.
        self._stored: dict[tuple[bool, int], Array] = {}
        _, self.ends, self.errors = self._store(self._first_columns(), executor)

    @property
    def _system(self) -> CompiledSystem:
        return self._source.system

    def _first_columns(self) -> RecordedColumns:
        """The kept states and outputs, and the totals of the kept flows."""
        states, others = self._kept_positions
        flows = others[others >= self._first_flow] - self._first_flow
        outputs = others[others < self._first_flow]
        return RecordedColumns(tuple(states.tolist()), tuple(flows.tolist()), tuple(outputs.tolist()))

    @property
    def _kept_positions(self) -> tuple[Index, Index]:
        """Those of the states, and those of the outputs and flows."""
        system = self._system
        if self._kept:
            return self._kept.state_index, system.own + self._kept.output_index
        return np.arange(system.own), system.own + np.arange(system.outputs.size)

    @property
    def _layouts(self) -> tuple[Layout, Layout]:
        """The names that go with `_kept_positions`."""
        if self._kept:
            return self._kept.states, self._kept.outputs
        return self._system.spec.states, self._system.outputs

    @property
    def _names(self) -> list[str]:
        return [path for layout in self._layouts for path in layout.paths]

    def _store(self, columns: RecordedColumns, executor: Executor | None = None) -> RecordedRuns:
        recorded = self._source.record(columns, executor)
        flows = [self._first_flow + flow for flow in columns.flows]
        positions = [*columns.states, *flows, *columns.readings, *columns.integrals]
        keys = zip(columns.is_total, positions, strict=True)
        self._stored |= zip(keys, np.moveaxis(recorded.data, 2, 0), strict=True)
        return recorded

    def _select(self, name: str) -> tuple[Selection, Index]:
        """What a name stands for, and the positions of its numbers."""
        if not isinstance(name, str):
            raise TypeError(f'an Ensemble is read by name, not by {name!r}. Run 0 of I is ensemble["I"][0].')
        system = self._system
        layout = layout_for(name, system.spec.states, lambda: system.outputs)
        selection = layout.reading(name)
        positions = np.asarray(selection.positions + (0 if layout.what == "state" else system.own))
        if self._kept and not np.isin(positions, np.concatenate(self._kept_positions)).all():
            raise BadName(f"{name!r} was not kept. Kept: {listing(self._names)}.")
        return selection, positions

    def _read(self, name: str, is_total: bool) -> Array:
        selection, positions = self._select(name)
        wanted = positions.ravel().tolist()
        if not is_total and waiting_flow_positions(self._system).intersection(wanted):
            raise ValueError(
                f"the flow {name} waits, so in a random run it has no rate. Count it with total()."
            )
        if is_total:
            self._count_sums_of_flows(wanted)
        if missing := tuple(i for i in wanted if (is_total, i) not in self._stored):
            self._store(RecordedColumns(integrals=missing) if is_total else RecordedColumns(readings=missing))
        rows = np.stack([self._stored[is_total, i] for i in wanted])
        gathered = selection.gathered(rows.reshape(*positions.shape, *rows.shape[1:]))
        return np.asarray(np.moveaxis(gathered, -2, 0))

    def _count_sums_of_flows(self, positions: list[int]) -> None:
        """Store the totals of those of these outputs that are sums of flows, which are counts of events."""
        unknown = [i for i in positions if (True, i) not in self._stored]
        sums = {i: flows for i in unknown if (flows := counted_flows(self._system, i))}
        needed = {flow for flows in sums.values() for flow in flows}
        if missing := tuple(k for k in sorted(needed) if (True, self._first_flow + k) not in self._stored):
            self._store(RecordedColumns(flows=missing))
        for i, flows in sums.items():
            self._stored[True, i] = np.sum([self._stored[True, self._first_flow + k] for k in flows], axis=0)

    def __getitem__(self, name: str) -> Array:
        """A state, an output, or a flow's rate. For a rate, the same runs are done again."""
        return self._read(name, is_total=False)

    def total(self, name: str) -> Array:
        """How much a flow has moved since the start. An output that is a sum of flows counts as those flows.

        For a state or any other output, it is the integral over time.

        For an integral, the same runs are done again.
        """
        return self._read(name, is_total=True)

    def __contains__(self, name: str) -> bool:
        try:
            self._select(name)
        except BadName:
            return False
        return True

    def __len__(self) -> int:
        return len(self.ends)

    def to_pandas(self, names: Iterable[str] | None = None) -> pandas.DataFrame:
        """A table by run and time, of the states or of `names`. A flow gives its total."""
        import pandas

        titles, curves = zip(*self._curves(names), strict=True)
        times = time_index(self._dated or self._system.spec, self.t, bool(self._dated), titles)
        axes = [unused_name("run", titles), times.name]
        index = pandas.MultiIndex.from_product([range(len(self)), times], names=axes)
        return pandas.DataFrame(np.reshape(curves, (len(titles), -1)).T, index, list(titles))

    def to_xarray(self) -> xarray.Dataset:
        """A Dataset along `run` and `t`, of each state and output, and each flow's `<flow>.total`."""
        import xarray

        arrays: dict[str, tuple[list[str], Array]] = {}
        labels: dict[str, list[str]] = {}
        for layout, positions in zip(self._layouts, self._kept_positions, strict=True):
            for entry, path in enumerate(layout.paths):
                shape = total_shape(layout, entry)
                is_flow = entry >= layout.preferred
                own = positions[layout.starts[entry] : layout.starts[entry + 1]]
                values = np.stack([self._stored[is_flow, i] for i in own.tolist()], axis=-1)
                title = f"{layout.what}.{path}" if path in ("run", "t") else path
                title = f"{path}.total" if is_flow else title
                dimensions = ["run", "t", *(f"{title}.axis_{k}" for k in range(len(shape)))]
                by_stage = values.reshape(len(self), len(self.t), *shape, stage_count(layout, entry))
                arrays.setdefault(title, (dimensions, by_stage.sum(axis=-1)))
                labels.update(zip(dimensions[2:], map(list, layout.descriptions[entry].labels), strict=False))
        dataset = xarray.Dataset(arrays, {"run": np.arange(len(self)), "t": self.t, **labels})
        if self._dated:
            dataset.coords[unused_name("date", list(arrays))] = "t", as_dates(self._dated, self.t)
        return dataset

    def plot(self, names: Iterable[str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw the median, the band that holds 90% of the runs, and a few single runs.

        By default it draws the states, in a panel for each box. A flow is drawn as its total.
        """
        from machines.present.ensemble import plot_ensemble

        times = as_dates(self._dated, self.t) if self._dated else self.t
        return plot_ensemble(times, self._curves(names), ax, self._system.spec, by_box=names is None)

    def _curves(self, names: Iterable[str] | None) -> list[tuple[str, Array]]:
        """For each number a title, and an array of runs by times."""
        if names is None:
            names = self._layouts[0].paths or self._names
        curves: list[tuple[str, Array]] = []
        for name in with_levels_apart(self._system.spec, names):
            selection, positions = self._select(name)
            is_flow = bool(np.min(positions) >= self._first_flow)
            is_flow |= not waiting_flow_positions(self._system).isdisjoint(positions.ravel().tolist())
            values = self._read(name, is_flow).reshape(len(self), -1, len(self.t))
            titles = [f"{label} (total)" if is_flow else label for label in selection.labels]
            curves += zip(titles, values.swapaxes(0, 1), strict=True)
        return curves

    def __repr__(self) -> str:
        runs = f"{len(self):,} run{'s' * (len(self) > 1)}"
        span = f"t = {self.t[0]:g} to {self.t[-1]:g} at {len(self.t)} times"
        return f"<Ensemble of {runs}, {span}: {listing(self._names, 5)}>"
