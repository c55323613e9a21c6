"""What `simulate` returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from machines.batch.chunks import run_in_chunks
from machines.expression.tables import Array
from machines.integrate.output import Columns, layout_for
from machines.integrate.system import CompiledSystem
from machines.model.names import BadName, Layout, Selection, unused_name
from machines.solvers.memory import check_fits
from machines.stochastic.worker import Watch
from wiring import listing

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


def watch_for(system: CompiledSystem, columns: Columns | None) -> Watch:
    """The chosen states and outputs, and the totals of the chosen flows; or all of them."""
    states = np.arange(system.own) if columns is None else columns.state_index
    readings = np.arange(system.outputs.size) if columns is None else columns.output_index
    first = system.outputs.starts[system.outputs.preferred]
    parts = states, readings[readings >= first] - first, system.own + readings[readings < first]
    return Watch(*(tuple(part.tolist()) for part in parts))  # type: ignore[arg-type]


class Ensemble:
    """Random runs. `ensemble["I"]` is an array with a row for each run, and time as its last axis.

    Attributes:
        t: The output times.
        ends: When each run ended. One that an event ended keeps its last values after that.
        errors: Why runs failed, by their numbers. Their values are NaN.
    """

    def __init__(
        self, jobs: Callable[[Array, Watch], Any], t: Array, runs: int, columns: Columns | None, executor: Any
    ) -> None:
        self.t, self.ends, self._columns = t, np.empty(0), columns
        self.errors: dict[int, str] = {}
        self._runs, self._job = runs, jobs(t, Watch())
        # By whether it is a total, and by position among the states and outputs: an array of runs by times.
        self._stored: dict[tuple[bool, int], Array] = {}
        self._run(watch_for(self._system, columns), executor)

    @property
    def _system(self) -> CompiledSystem:
        system: CompiledSystem = self._job.plan.system
        return system

    @property
    def _first_flow(self) -> int:
        outputs = self._system.outputs
        return self._system.own + outputs.starts[outputs.preferred]

    def _run(self, watch: Watch, executor: Any = None) -> None:
        advice = "Keep fewer names with keep=, or fewer times with t_eval=."
        check_fits(
            self._runs * (1 + len(self.t) * watch.width), f"the results of {self._runs:,} runs", advice
        )
        data, self.ends = np.empty((self._runs, len(self.t), watch.width)), np.empty(self._runs)

        def collect(part: slice, result: tuple[Array, Array, dict[int, str]]) -> None:
            data[part], self.ends[part], errors = result
            self.errors |= errors

        run_in_chunks(self._job.watching(self.t, watch), range(self._runs), collect, executor)
        plan, counts = self._job.plan, slice(len(watch.states), len(watch.states) + len(watch.flows))
        sizes = plan.sizes[np.argsort(plan.code.positions)[list(watch.flows)]]
        if (sizes != 1).any():
            data[:, :, counts] *= sizes
        keys = [
            *((False, i) for i in watch.states),
            *((True, self._first_flow + k) for k in watch.flows),
            *((watch.integrates, i) for i in watch.readings),
        ]
        self._stored |= zip(keys, np.moveaxis(data, 2, 0), strict=True)

    def _select(self, name: str) -> tuple[Selection, Any]:
        """What a name stands for, and the positions of its numbers among the states and outputs."""
        if not isinstance(name, str):
            raise TypeError(f'an Ensemble is read by name, not by {name!r}. Run 0 of I is ensemble["I"][0].')
        system, columns = self._system, self._columns
        layout = layout_for(name, system.spec.states, lambda: system.outputs)
        selection, is_state = layout.reading(name), layout.what == "state"
        if (
            columns
            and not np.isin(
                selection.positions, columns.state_index if is_state else columns.output_index
            ).all()
        ):
            raise BadName(f"{name!r} was not kept. Kept: {listing(self._names)}.")
        return selection, selection.positions + (0 if is_state else system.own)

    @property
    def _layouts(self) -> tuple[Layout, Layout]:
        columns = self._columns
        return (
            (columns.states, columns.outputs) if columns else (self._system.spec.states, self._system.outputs)
        )

    @property
    def _names(self) -> list[str]:
        return [path for layout in self._layouts for path in layout.paths]

    def _read(self, name: str, is_total: bool) -> Array:
        selection, positions = self._select(name)
        wanted = np.ravel(positions).tolist()
        waits = {self._first_flow + wait.flow for wait in self._job.plan.process.waits}
        if not is_total and waits.intersection(wanted):
            raise ValueError(
                f"the flow {name} waits, so in a random run it has no rate. Count it with total()."
            )
        if missing := tuple(i for i in wanted if (is_total, i) not in self._stored):
            self._run(Watch(readings=missing, integrates=is_total))
        rows = np.stack([self._stored[is_total, i] for i in wanted])
        reading: Array = selection.gathered(rows.reshape(*np.shape(positions), *rows.shape[1:]))
        return np.moveaxis(reading, -2, 0)

    def __getitem__(self, name: str) -> Array:
        """A state, an output, or a flow's rate, for which the same runs are done again."""
        return self._read(name, False)

    def total(self, name: str) -> Array:
        """How much a flow has moved since the start. For a state or an output, its integral over time.

        That takes the same runs again.
        """
        return self._read(name, True)

    def __contains__(self, name: str) -> bool:
        try:
            return bool(self._select(name))
        except BadName:
            return False

    def __len__(self) -> int:
        return self._runs

    def to_pandas(self, names: Iterable[str] | None = None) -> pandas.DataFrame:
        """A table by run and time, of the states or of `names`. A flow gives its total."""
        import pandas

        titles, curves = zip(*self._curves(names), strict=True)
        axes = [unused_name(name, titles) for name in ("run", "t")]
        index = pandas.MultiIndex.from_product([range(self._runs), self.t], names=axes)
        return pandas.DataFrame(np.reshape(curves, (len(titles), -1)).T, index, list(titles))

    def to_xarray(self) -> Any:
        """A Dataset along `run` and `t`, of each state and output, and each flow's `<flow>.total`."""
        import xarray

        arrays: dict[str, Any] = {}
        for layout in self._layouts:
            for entry, (path, shape) in enumerate(zip(layout.paths, layout.shapes, strict=True)):
                places = np.arange(layout.starts[entry], layout.starts[entry + 1])
                is_state, is_flow = layout.what == "state", entry >= layout.preferred
                if self._columns:
                    places = (self._columns.state_index if is_state else self._columns.output_index)[places]
                rows = [
                    self._stored[is_flow, i]
                    for i in (places + (0 if is_state else self._system.own)).tolist()
                ]
                title = (
                    f"{path}.total" if is_flow else f"{layout.what}.{path}" if path in ("run", "t") else path
                )
                dims = ["run", "t", *(f"{title}.axis_{k}" for k in range(len(shape)))]
                arrays.setdefault(
                    title, (dims, np.stack(rows, axis=-1).reshape(self._runs, len(self.t), *shape))
                )
        return xarray.Dataset(arrays, {"run": np.arange(self._runs), "t": self.t})

    def plot(self, names: Iterable[str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw the median, the band that holds 90% of the runs, and a few single runs.

        By default it draws the states. A flow is drawn as its total.
        """
        from machines.present.ensemble import plot_ensemble

        return plot_ensemble(self.t, self._curves(names), ax)

    def _curves(self, names: Iterable[str] | None) -> list[tuple[str, Array]]:
        """For each number a title, and an array of runs by times."""
        listed = self._layouts[0].paths or self._names if names is None else names
        curves: list[tuple[str, Array]] = []
        for name in [listed] if isinstance(listed, str) else listed:
            selection, positions = self._select(name)
            is_flow = bool(np.min(positions) >= self._first_flow)
            values = self._read(name, is_flow).reshape(self._runs, -1, len(self.t))
            titles = [f"{label} (total)" if is_flow else label for label in selection.labels]
            curves += zip(titles, values.swapaxes(0, 1), strict=True)
        return curves

    def __repr__(self) -> str:
        span = f"t = {self.t[0]:g} to {self.t[-1]:g} at {len(self.t)} times"
        return f"<Ensemble of {self._runs:,} run{'s' * (self._runs > 1)}, {span}: {listing(self._names, 5)}>"
