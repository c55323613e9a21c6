"""What a worker does with a chunk of a sweep. Our own tasks take the whole chunk at once."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from machines.analyse.equilibrium import Equilibrium, equilibria, equilibrium
from machines.analyse.flow import rows_of, study, study_rows
from machines.analyse.reproduction import check_times, numbers, r0
from machines.analyse.stability import roots
from machines.analyse.variables import Settings, Variable, spread
from machines.define.event import as_events
from machines.define.machine import Machine
from machines.define.names import BadName, Layout
from machines.expression.tables import Array
from machines.integrate.inputs import close
from machines.integrate.many.runs import run_rows
from machines.integrate.output import Columns, checked_times
from machines.integrate.problem import Stepping, checked_span
from machines.integrate.solution import Solution
from machines.integrate.solve import pose, solve

# Runs must share their output times. Without `t_eval` there are this many.
_DEFAULT_TIMES = 101


@dataclass(frozen=True)
class Form:
    """What one run gives: values along `axes` (name to labels), and for each of `names` if there are any."""

    axes: dict[str, Any] = field(default_factory=dict)
    names: Layout | None = None
    title: str | None = None
    has_stability: bool = False


@dataclass
class Chunk:
    """`data` has a first axis of runs. If they all failed, it and the `form` may be unknown."""

    data: Array | None
    form: Form | None
    errors: dict[int, Exception]
    notes: dict[int, str] = field(default_factory=dict)


class Job:
    """`job(table)` does the task for each row. `given` are the task's other arguments, by name."""

    # How many numbers a run needs while it is worked on, and whether threads can share the work.
    size, is_ours = 1, True

    def __init__(self, machine: Machine, varied: Sequence[Variable], given: Mapping[str, Any]) -> None:
        self.machine, self.varied, self.given = machine, varied, given
        self._pickled: bytes | None = None
        self._prepare()

    def _prepare(self) -> None:
        """Refuse now what would fail in every run, and compile once for all threads."""
        self.size = 20 * len(self.machine._start) + len(self.machine._values)

    def __call__(self, table: Array) -> Chunk:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        self._pickled = self._pickled or cloudpickle.dumps(
            (type(self), self.machine, self.varied, self.given)
        )
        return _received, (self._pickled,)


@lru_cache(maxsize=4)
def _received(pickled: bytes) -> Job:
    """A worker prepares a job once, however many of its chunks it is sent."""
    kind, *args = pickle.loads(pickled)
    job: Job = kind(*args)
    return job


class _Solving(Job):
    def _prepare(self) -> None:
        machine, given = self.machine, self.given
        method, rtol, atol, dt = (given[name] for name in ("method", "rtol", "atol", "dt"))
        stepping = Stepping.checked(method, rtol, atol, dt, len(machine._start))
        span, events = checked_span(given["tspan"]), as_events(given["events"])
        self._problem = pose(machine, span, stepping, None, None, given["inputs"], given["history"], events)
        self._body, system = close(machine, given["inputs"]).body, self._problem.system
        self._columns = None if given["keep"] is None else Columns.named(system, given["keep"])
        parts = (self._columns.states, self._columns.outputs) if self._columns else (system.structure.states,)
        names = Layout.joined("name", [("", part) for part in parts])
        times = np.linspace(*span, _DEFAULT_TIMES) if given["t_eval"] is None else given["t_eval"]
        self._times = checked_times(times, span, names.size)
        self._form = Form({"t": self._times}, names)
        held = system.size + system.parameters if self._columns and self._columns.outputs.size else names.size
        self.size = len(self._times) * held + system.parameters + system.size

    def __call__(self, table: Array) -> Chunk:
        rows = rows_of(self.machine, self._body, *spread(self.machine, self.varied, table))
        alive = np.flatnonzero(rows.alive)
        outcome = run_rows(self._problem, rows.values[alive], rows.start[alive], self._times, self._columns)
        data = outcome.data
        if rows.errors:
            data = np.full((len(table), *data.shape[1:]), np.nan)
            data[alive] = outcome.data
        errors = rows.errors | {int(alive[k]): error for k, error in outcome.errors.items()}
        return Chunk(data, self._form, errors, {int(alive[k]): note for k, note in outcome.notes.items()})


class _Settling(Job):
    def __call__(self, table: Array) -> Chunk:
        flow, rows = study_rows(self.machine, *spread(self.machine, self.varied, table))
        found = equilibria(flow, rows, study(self.machine, None)[1], self.given["disease_free"])
        alive, stable = rows.alive, np.full(len(table), np.nan)
        each = roots(flow, found.t[alive], found.y[alive], rows.values[alive])
        stable[alive] = [np.all(some.real < 0) for some in each]
        data = np.column_stack([np.where(found.growing, np.inf, found.y), stable])
        data[~alive] = np.nan
        return Chunk(data, Form(names=flow.structure.states, has_stability=True), rows.errors)


class _Reproducing(Job):
    def _prepare(self) -> None:
        super()._prepare()
        check_times(self.given["t"], self.given["period"])

    def __call__(self, table: Array) -> Chunk:
        flow, rows = study_rows(self.machine, *spread(self.machine, self.varied, table))
        options = (self.given[name] for name in ("through", "t", "period"))
        data = numbers(flow, rows, study(self.machine, None)[1], True, *options)
        return Chunk(data, Form(title="r0"), rows.errors, rows.notes)


class _Calling(Job):
    """Any other function, one run at a time."""

    is_ours = False

    def __call__(self, table: Array) -> Chunk:
        results, errors = {}, {}
        for i, row in enumerate(table.tolist()):
            try:
                results[i] = _as_numbers(self._run(row), self.given["task"])
            except Exception as error:
                errors[i] = error
        if not results:
            return Chunk(None, None, errors)
        largest, form = max(results.values(), key=lambda result: result[0].size)
        data = np.full((len(table), *largest.shape), np.nan)
        for i, (values, own) in results.items():
            check_alike(own, form)
            data[i : i + 1][(slice(None), *[slice(n) for n in values.shape])] = values
        return Chunk(data, form, errors)

    def _run(self, row: list[float]) -> Any:
        given, pairs = self.given, list(zip(self.varied, row, strict=True))
        starts = {each.name: value for each, value in pairs if each.is_initial}
        swept = {each.name: value for each, value in pairs if not each.is_initial}
        machine = self.machine.with_states(starts) if starts else self.machine
        arguments, changed = dict(given["arguments"]), machine.with_params(swept)
        if name := given["params name"]:
            # The function may read the machine or its params, so both have the run's values.
            arguments[name] = {**(arguments.get(name) or {}), **swept}
            try:
                changed = (
                    changed
                    if np.array_equal(changed.with_params(arguments[name])._values, changed._values)
                    else machine
                )
            except BadName:
                changed = machine
            arguments[name] = Settings(changed, arguments[name])
        signature = given["signature"]
        bound = inspect.BoundArguments(signature, {**arguments, next(iter(signature.parameters)): changed})
        return given["task"](*bound.args, **bound.kwargs)


def _as_numbers(result: Any, task: Any) -> tuple[Array, Form]:
    if isinstance(result, Solution):
        outputs = [result._columns.outputs] if result._columns else []
        names = Layout.joined("name", [("", part) for part in (result._states, *outputs)])
        times: Any = np.linspace(*result._problem.span, _DEFAULT_TIMES)
        times = times[times <= result.t[-1]] if len(result.t) == result.stats["steps"] + 1 else None
        return result._table(None, times)[1].T, Form({"t": result.t if times is None else times}, names)
    if isinstance(result, Equilibrium):
        values = np.append(np.where(result._growing, np.inf, result._y), result.stable)
        return values, Form(names=result._machine._structure.states, has_stability=True)
    if isinstance(result, Mapping):
        arrays = [np.asarray(value, dtype=float) for value in result.values()]
        names = Layout("name", map(str, result), [array.shape for array in arrays])
        return np.concatenate([array.ravel() for array in arrays]), Form(names=names)
    title, values = getattr(task, "__name__", "").strip("<>") or None, np.asarray(result)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"a task must return numbers, a dict of them, a Solution or an Equilibrium, not {result!r:.60}."
        )
    if hasattr(result, "to_frame"):
        return values.astype(float), Form({result.index.name or "name": result.index.to_numpy()}, title=title)
    return values.astype(float), Form(
        {f"axis_{k}": np.arange(n) for k, n in enumerate(values.shape)}, title=title
    )


def check_alike(a: Form, b: Form) -> None:
    """One run may end earlier than another; they may differ in nothing else."""
    names = [form.names and (form.names.paths, form.names.shapes) for form in (a, b)]
    pairs = zip(a.axes.values(), b.axes.values(), strict=False)
    if a is not b and (
        names[0] != names[1]
        or list(a.axes) != list(b.axes)
        or not all(np.array_equal(x[: len(y)], y[: len(x)]) for x, y in pairs)
    ):
        raise ValueError(
            "the runs of a sweep must all give the same names and times. Give each the same t_eval."
        )


_OURS: dict[Any, type[Job]] = {solve: _Solving, equilibrium: _Settling, r0: _Reproducing}


def job_for(
    task: Callable[..., Any], machine: Machine, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[Machine, Callable[..., Job]]:
    """The machine with the values that all runs share, and what makes the job from the variables."""
    if isinstance(task, partial) and task.func in _OURS and not task.args:
        return job_for(task.func, machine, args, {**task.keywords, **kwargs})
    signature = inspect.signature(task)
    kinds = list(signature.parameters.values())
    bound = signature.bind_partial(machine, *args, **kwargs)
    # The second argument takes the parameters if it is needed and nothing is given for it.
    unfilled = [
        p.name for p in kinds[1:2] if p.default is p.empty and p.kind < p.VAR_POSITIONAL and task not in _OURS
    ]
    name = (
        "params"
        if "params" in signature.parameters
        else next((n for n in unfilled if isinstance(bound.arguments.get(n, {}), Mapping | None)), None)
    )
    shared = {name: bound.arguments.get(name)} if name else {}
    whole = inspect.BoundArguments(signature, {**bound.arguments, **shared})
    bound = signature.bind(*whole.args, **whole.kwargs)
    arguments, base = bound.arguments, machine.with_params(shared.get(name or "") or {})
    continues = isinstance(arguments.get("history"), Solution)
    if task in _OURS and not continues and arguments.get("at") is None:
        bound.apply_defaults()
        base = base._with(base._values, base._started(bound.arguments.get("u0")))
        return base, lambda varied: _OURS[task](base, varied, dict(list(bound.arguments.items())[1:]))
    given = {
        "task": task,
        "signature": signature,
        "arguments": dict(list(arguments.items())[1:]),
        "params name": name,
    }

    def calling(varied: Sequence[Variable]) -> Job:
        if (continues or arguments.get("u0") is not None) and any(each.is_initial for each in varied):
            raise ValueError(
                "initial values cannot be swept in a task that is given u0 or a Solution to continue."
            )
        return _Calling(machine, varied, given)

    return base, calling
