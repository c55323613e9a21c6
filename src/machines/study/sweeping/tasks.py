"""From a task and its arguments to a job. A user's own task is called one run at a time."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from machines.analyse.equilibria.equilibrium import equilibrium
from machines.analyse.equilibria.fixed_points import is_discrete
from machines.api.machine import Machine
from machines.api.solution import Solution
from machines.expression.tables import Array
from machines.model.names import BadName
from machines.model.variables import Variable
from machines.study.sweeping.jobs import BATCH_JOBS, SweepJob
from machines.study.sweeping.results import ResultChunk, as_numbers
from machines.study.variables import Settings


@dataclass(frozen=True)
class TaskCall:
    """The call that a sweep repeats.

    Attributes:
        task: The function.
        bound: Its arguments, the machine being the first.
        params_name: The name of the argument that takes parameter values, or "" if it has none.
        machine: The machine as it was given.
        base: The machine with the parameter values that the call gives to all runs.
    """

    task: Callable[..., object]
    bound: inspect.BoundArguments
    params_name: str
    machine: Machine
    base: Machine

    @classmethod
    def of(
        cls,
        task: Callable[..., object],
        machine: Machine,
        args: Sequence[object],
        kwargs: Mapping[str, object],
    ) -> TaskCall:
        if isinstance(task, partial) and task.func in BATCH_JOBS and not task.args:
            return cls.of(task.func, machine, args, {**task.keywords, **kwargs})
        signature = inspect.signature(task)
        first = next(iter(signature.parameters.values()), None)
        if first and first.kind is first.VAR_POSITIONAL:
            # The machine needs a name, so that each run can put its own in its place.
            return cls.of(
                lambda machine, *rest, **named: task(machine, *rest, **named), machine, args, kwargs
            )
        bound = signature.bind_partial(machine, *args, **kwargs)
        if name := _params_name(bound):
            params = bound.arguments.get(name)
            # They may be a row of a DataFrame.
            bound.arguments[name] = (
                dict(params.items()) if params is not None and hasattr(params, "items") else params
            )
        signature.bind(*bound.args, **bound.kwargs)  # Refuses a missing argument.
        return cls(task, bound, name, machine, machine.with_params(bound.arguments.get(name) or {}))

    def job(self, varied: Sequence[Variable]) -> SweepJob:
        """A job that takes whole chunks at once if there is one, and else one that calls the task."""
        arguments = self.bound.arguments
        continues = isinstance(arguments.get("history"), Solution)
        needs_single_calls = (
            continues
            or arguments.get("at") is not None
            or (self.task is equilibrium and is_discrete(self.base))
        )
        if self.task in BATCH_JOBS and not needs_single_calls:
            self.bound.apply_defaults()
            given = dict(list(self.bound.arguments.items())[1:])
            machine = self.base.with_states(given["u0"]) if "u0" in given else self.base
            return BATCH_JOBS[self.task](machine, varied, given)
        if (continues or arguments.get("u0") is not None) and any(each.is_initial for each in varied):
            raise ValueError(
                "initial values cannot be swept in a task that is given u0 or a Solution to continue."
            )
        fixed = _not_swept(self.machine, arguments.get(self.params_name) or {}, varied)
        return _CallingJob(self.machine, varied, {"call": self, "fixed": fixed})

    def result(self, machine: Machine, params: Mapping[str, ArrayLike]) -> object:
        """Call the task with this machine, and with these parameter values if it takes any."""
        arguments = dict(self.bound.arguments)
        arguments[next(iter(arguments))] = machine
        if self.params_name:
            arguments[self.params_name] = Settings(machine, params)
        call = inspect.BoundArguments(self.bound.signature, arguments)
        return self.task(*call.args, **call.kwargs)


def _params_name(bound: inspect.BoundArguments) -> str:
    """The argument called `params`; or else the second, if it is needed and is not given something else."""
    parameters = bound.signature.parameters
    if "params" in parameters:
        return "params"
    if len(parameters) < 2:
        return ""
    second = list(parameters.values())[1]
    is_needed = second.default is second.empty and second.kind < second.VAR_POSITIONAL
    given = bound.arguments.get(second.name)
    return second.name if is_needed and (given is None or hasattr(given, "items")) else ""


def _not_swept(
    machine: Machine, params: Mapping[str, ArrayLike], varied: Sequence[Variable]
) -> dict[str, ArrayLike]:
    """The values that no swept name covers. One under a narrower name would win over the swept value."""
    swept = {int(i) for each in varied if not each.is_initial for i in each.index}
    space = machine.model.spec.params
    return {
        name: value
        for name, value in params.items()
        if not swept.issuperset(space.select(name, machine.model.values).index.ravel().tolist())
    }


class _CallingJob(SweepJob):
    """Calls a task once for each run. It is given the `call`, and the `fixed` parameter values."""

    is_ours = False

    def __call__(self, table: Array) -> ResultChunk:
        title = getattr(self.given["call"].task, "__name__", "").strip("<>") or None
        chunk = ResultChunk(None, None, {})
        for run, row in enumerate(table.tolist()):
            try:
                values, labels = as_numbers(self._result(row), title)
            except Exception as error:
                chunk.errors[run] = error
            else:
                chunk.insert(slice(run, run + 1), ResultChunk(values[None], labels, {}), len(table))
        return chunk

    def _result(self, row: list[float]) -> object:
        call: TaskCall = self.given["call"]
        pairs = list(zip(self.varied, row, strict=True))
        started = self.machine.with_states({each.name: value for each, value in pairs if each.is_initial})
        swept = {each.name: value for each, value in pairs if not each.is_initial}
        params = {**self.given["fixed"], **swept}
        changed = started.with_params(swept)
        # A task may read the machine or its params, so both get the run's values, unless they then disagree.
        is_consistent = not call.params_name or _leaves_unchanged(params, changed)
        return call.result(changed if is_consistent else started, params)


def _leaves_unchanged(params: Mapping[str, ArrayLike], machine: Machine) -> bool:
    with suppress(BadName):
        return np.array_equal(machine.with_params(params).model.values, machine.model.values)
    return False
