"""`sweep`: one task for many values, with labelled results."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from machines.api.machine import Machine, check_machine
from machines.batch.chunks import run_in_chunks
from machines.study.sweeping.design import SweepDesign
from machines.study.sweeping.results import ResultChunk
from machines.study.sweeping.tasks import TaskCall

if TYPE_CHECKING:
    import pandas


def sweep(
    task: Callable[..., object],
    machine: Machine,
    *args: object,
    over: Mapping[str, ArrayLike] | pandas.DataFrame,
    executor: Executor | None = None,
    **kwargs: object,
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
    # xarray is slow to import, and the workers of an executor do not need it.
    from machines.study.sweeping.labelling import labelled

    if not callable(task):
        raise TypeError(f"sweep takes a task first, such as solve or r0, not {task!r}.")
    check_machine(machine, "what is swept")
    call = TaskCall.of(task, machine, args, kwargs)
    design = SweepDesign.of(call.base, over)
    runs = len(design.table)
    results = ResultChunk(None, None, {})
    run_in_chunks(
        call.job(design.varied), design.table, lambda rows, chunk: results.insert(rows, chunk, runs), executor
    )
    errors = results.errors
    # If every run fails alike, the fault is in the call and not in the values.
    all_fail_alike = runs > 1 and len(errors) == runs and len(set(map(str, errors.values()))) == 1
    if results.data is None or results.labels is None or all_fail_alike:
        raise errors[0]
    if errors:
        reasons = {run: _reason(error) for run, error in errors.items()}
        warnings.warn(design.report(reasons, "failed, and left NaN"), stacklevel=2)
    if results.notes:
        warnings.warn(design.report(results.notes, "need a second look"), stacklevel=2)
    return labelled(design, results.data, results.labels)


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
