"""From a task and its arguments to a job. A task that is not ours is called one run at a time."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from machines.analyse.equilibria.equilibrium import equilibrium
from machines.analyse.equilibria.fixed_points import is_discrete
from machines.api.machine import Machine
from machines.api.solution import Solution
from machines.expression.tables import Array
from machines.model.names import BadName
from machines.model.variables import Variable
from machines.study.sweeping.forms import Chunk, as_numbers, check_alike
from machines.study.sweeping.jobs import OUR_JOBS, Job
from machines.study.variables import Settings


def job_for(
    task: Callable[..., Any], machine: Machine, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[Machine, Callable[[Sequence[Variable]], Job]]:
    """The machine with the values that all runs share, and what makes the job from the variables."""
    if isinstance(task, partial) and task.func in OUR_JOBS and not task.args:
        return job_for(task.func, machine, args, {**task.keywords, **kwargs})
    signature = inspect.signature(task)
    if any(first.kind is first.VAR_POSITIONAL for first in list(signature.parameters.values())[:1]):
        return job_for(lambda machine, *rest, **named: task(machine, *rest, **named), machine, args, kwargs)
    bound = signature.bind_partial(machine, *args, **kwargs)
    if name := _params_name(bound):
        bound.arguments.setdefault(name, None)
    signature.bind(*bound.args, **bound.kwargs)  # Refuses a missing argument.
    arguments = bound.arguments
    if hasattr(arguments.get(name), "items"):
        arguments[name] = dict(arguments[name].items())  # It may be a row of a DataFrame.
    base = machine.with_params(arguments.get(name) or {})
    continues = isinstance(arguments.get("history"), Solution)
    is_one_by_one = (
        continues or arguments.get("at") is not None or (task is equilibrium and is_discrete(base))
    )
    if task in OUR_JOBS and not is_one_by_one:
        bound.apply_defaults()
        base = base.with_states(arguments["u0"]) if "u0" in arguments else base
        return base, lambda varied: OUR_JOBS[task](base, varied, dict(list(bound.arguments.items())[1:]))

    def calling(varied: Sequence[Variable]) -> Job:
        if (continues or arguments.get("u0") is not None) and any(each.is_initial for each in varied):
            raise ValueError(
                "initial values cannot be swept in a task that is given u0 or a Solution to continue."
            )
        if arguments.get(name):
            arguments[name] = _not_swept(machine, arguments[name], varied)
        return _Calling(machine, varied, {"task": task, "bound": bound, "params name": name})

    return base, calling


def _not_swept(machine: Machine, params: Mapping[str, Any], varied: Sequence[Variable]) -> dict[str, Any]:
    """A fixed value under a narrower name would win over the swept one."""
    swept = {int(i) for each in varied if not each.is_initial for i in each.index}
    space = machine.model.spec.params
    return {
        name: value
        for name, value in params.items()
        if not swept.issuperset(space.select(name, machine.model.values).index.ravel().tolist())
    }


def _params_name(bound: inspect.BoundArguments) -> str:
    """The argument called `params`; or else the second, if it is needed and is not given something else."""
    if "params" in bound.signature.parameters:
        return "params"
    for second in list(bound.signature.parameters.values())[1:2]:
        is_needed = second.default is second.empty and second.kind < second.VAR_POSITIONAL
        given = bound.arguments.get(second.name)
        if is_needed and (given is None or hasattr(given, "items")):
            return second.name
    return ""


class _Calling(Job):
    is_ours = False

    def __call__(self, table: Array) -> Chunk:
        results, errors = {}, {}
        for i, row in enumerate(table.tolist()):
            try:
                results[i] = as_numbers(self._run(row), self.given["task"])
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
        pairs, bound = list(zip(self.varied, row, strict=True)), self.given["bound"]
        swept = {each.name: value for each, value in pairs if not each.is_initial}
        machine = self.machine.with_states({each.name: value for each, value in pairs if each.is_initial})
        arguments, changed = dict(bound.arguments), machine.with_params(swept)
        if name := self.given["params name"]:
            params = {**(arguments[name] or {}), **swept}
            changed = _either(changed, machine, params)
            arguments[name] = Settings(changed, params)
        arguments[next(iter(arguments))] = changed
        call = inspect.BoundArguments(bound.signature, arguments)
        return self.given["task"](*call.args, **call.kwargs)


def _either(changed: Machine, machine: Machine, params: Mapping[str, Any]) -> Machine:
    """A task may read the machine or its params, so both get the run's values unless names clash."""
    with suppress(BadName):
        if np.array_equal(changed.with_params(params).model.values, changed.model.values):
            return changed
    return machine
