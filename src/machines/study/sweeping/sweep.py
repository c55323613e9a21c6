"""`sweep`: one task for many values, with labelled results."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from machines.api.machine import Machine, check_machine
from machines.batch.chunks import run_in_chunks
from machines.expression.tables import Array
from machines.model.variables import Variable
from machines.solvers.memory import check_fits
from machines.study.sweeping.forms import Chunk, Form, check_alike
from machines.study.sweeping.tasks import job_for
from machines.study.variables import variables
from wiring import listing

_SMALLER = "Keep fewer names with keep=, or fewer times with t_eval=."


def sweep(
    task: Callable[..., Any], machine: Machine, *args: Any, over: Any, executor: Any = None, **kwargs: Any
) -> Any:
    """Do `task(machine, *args, **kwargs)` for many values of parameters or initial values.

    Numbers come back as an xarray `DataArray`, and states as a `Dataset` by full name. A run that fails
    leaves NaN, and one warning says which and why.

    Args:
        task: `solve`, `equilibrium`, `r0`, or a function that takes a machine first, and perhaps `params`.
        machine: The machine to vary.
        *args: More arguments of the task, such as `tspan`.
        over: A dict of values by name, for a grid; or a DataFrame with a column for each name and a row a
            run.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. By default our own tasks use every core.
        **kwargs: More arguments of the task, such as `t_eval` and `keep`.
    """
    if not callable(task):
        raise TypeError(f"sweep takes a task first, such as solve or r0, not {task!r}.")
    check_machine(machine, "what is swept")
    base, make_job = job_for(task, machine, args, kwargs)
    design = _Design.of(base, over)
    results = _Results(len(design.table))
    run_in_chunks(make_job(design.varied), design.table, results.add, executor)
    # If every run fails alike, the fault is in the call and not in the values.
    all_alike = len(results.errors) == len(design.table) > 1 == len(set(map(str, results.errors.values())))
    if results.data is None or results.form is None or all_alike:
        raise results.errors[0]
    if results.errors:
        reasons = {
            i: f"{error}" if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
            for i, error in results.errors.items()
        }
        warnings.warn(design.report(reasons, "failed, and left NaN"), stacklevel=2)
    if results.notes:
        warnings.warn(design.report(results.notes, "need a second look"), stacklevel=2)
    return _labelled(design, results.data, results.form)


@dataclass
class _Design:
    """The runs as a table. `axes` are the values along each dimension; a DataFrame has only its `index`."""

    varied: list[Variable]
    table: Array
    axes: list[Array]
    index: Any = None

    @classmethod
    def of(cls, machine: Machine, over: Any) -> "_Design":
        is_table = hasattr(over, "columns") and hasattr(over, "to_numpy")
        if not (is_table or isinstance(over, Mapping)) or not len(list(over)):
            raise TypeError(
                f"over must be a dict of values by name, or a DataFrame of runs, not {over!r:.60}."
            )
        varied, columns = variables(machine, over), [_numbers(name, over[name]) for name in over]
        if is_table:
            return cls(varied, np.column_stack(columns), [], over.index.to_numpy())
        count = np.prod([len(column) for column in columns], dtype=float)
        check_fits(2 * count * len(columns), f"a grid of {count:,.0f} runs", "Take fewer values.")
        return cls(
            varied, np.stack(np.meshgrid(*columns, indexing="ij"), -1).reshape(-1, len(columns)), columns
        )

    def report(self, reasons: Mapping[int, str], what: str) -> str:
        def name(i: int) -> str:
            values = ", ".join(
                f"{each.label} = {x:g}" for each, x in zip(self.varied, self.table[i], strict=True)
            )
            return values if self.index is None else f"run {self.index[i]} ({values})"

        lines = [f"  {name(i)}: {reasons[i]}" for i in sorted(reasons)[:5]]
        if rest := sorted(reasons)[5:]:
            lines.append(
                f"  and {len(rest):,} more: {listing(map(name, rest[:3]))}{', ...' * (len(rest) > 3)}"
            )
        return "\n".join([f"{len(reasons):,} of {len(self.table):,} runs {what}:", *lines])


def _numbers(name: str, given: Any) -> Array:
    array = np.asarray(given)
    if array.ndim != 1 or not len(array) or array.dtype.kind not in "biuf":
        raise ValueError(
            f"the values of {name} must be a list of numbers that is not empty, not {given!r:.60}."
        )
    return array.astype(float)


class _Results:
    def __init__(self, count: int) -> None:
        self._count = count
        self.data: Array | None = None
        self.form: Form | None = None
        self.errors: dict[int, Exception] = {}
        self.notes: dict[int, str] = {}

    def add(self, part: slice, chunk: Chunk) -> None:
        self.errors |= {part.start + i: error for i, error in chunk.errors.items()}
        self.notes |= {part.start + i: note for i, note in chunk.notes.items()}
        if chunk.data is None or chunk.form is None:
            return
        check_alike(chunk.form, self.form or chunk.form)
        if self.data is None or chunk.data[0].size > self.data[0].size:
            check_fits(self._count * chunk.data[0].size, f"the results of {self._count:,} runs", _SMALLER)
            old, self.data, self.form = (
                self.data,
                np.full((self._count, *chunk.data.shape[1:]), np.nan),
                chunk.form,
            )
            if old is not None:
                self.data[tuple(map(slice, old.shape))] = old
        self.data[(part, *map(slice, chunk.data.shape[1:]))] = chunk.data


def _labelled(design: _Design, data: Array, form: Form) -> Any:
    import xarray

    own = {
        *form.axes,
        *(["stable"] if form.has_stability else []),
        *([] if design.index is None else ["run"]),
    }
    # A state that is called as one of the result's own coordinates gives way to it, as a parameter does.
    titles = [f"state.{path}" if path in own else path for path in (form.names.paths if form.names else ())]
    taken = {"run", "stable", *form.axes, *titles}
    labels = [f"param.{each.label}" if each.label in taken else each.label for each in design.varied]
    coords: dict[str, Any]
    if design.index is None:
        runs, coords = labels, dict(zip(labels, design.axes, strict=True))
    else:
        runs = ["run"]
        coords = {"run": design.index} | {
            label: ("run", column) for label, column in zip(labels, design.table.T, strict=True)
        }
    data = data.reshape([len(coords[name]) for name in runs] + list(data.shape[1:]))
    dims, coords = [*runs, *form.axes], coords | form.axes
    if form.names is None:
        return xarray.DataArray(data, coords, dims, name=form.title)
    if form.has_stability:
        coords["stable"] = (dims, data[..., -1] == 1)
    return xarray.Dataset(_arrays(form, titles, dims, data), coords)


def _arrays(form: Form, titles: Sequence[str], dims: Sequence[str], data: Array) -> dict[str, Any]:
    names, arrays = form.names, {}
    assert names
    for path, shape, start, end in zip(titles, names.shapes, names.starts, names.starts[1:], strict=False):
        part = data[..., start:end]
        # A counter that grows in every run has no equilibrium to show.
        if not (form.has_stability and np.isinf(part).any() and not np.isfinite(part).any()):
            arrays[path] = (
                [*dims, *(f"{path}.axis_{k}" for k in range(len(shape)))],
                part.reshape(data.shape[:-1] + shape),
            )
    return arrays
