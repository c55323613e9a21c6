"""`solve(wrt=)`: from names to directions, and from a problem to one that also has its sensitivities."""

from dataclasses import replace
from typing import Any

import numpy as np

from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.autodiff import Tangents
from machines.expression.graph import ONE, ZERO
from machines.expression.tables import Array
from machines.integrate.diagnostics import names_in
from machines.integrate.output import Columns, layout_for
from machines.integrate.problem import Problem
from machines.integrate.system import CompiledSystem
from machines.model.names import BadName, Layout, Shape
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.model.variables import Direction, select_variable
from machines.transform.delays import Continuation

# The share of the largest state below which a sensitivity is rounding noise, which no step can control.
_NOISE = 1e-13


def directions_of(
    spec: ModelSpec, closed: OpenSystem | CompiledSystem, values: Array, name: str
) -> tuple[list[Direction], Shape]:
    """One for each element of what a name stands for: a parameter, a state, or an input that is a number."""
    if isinstance(name, str) and name in spec.inputs and name not in spec.params.layout.entries:
        fed = [closed.graph.nodes[node] for node, port in closed.fed if port == name]
        if any(op != "param" for op, _, _ in fed):
            raise ValueError(
                f"the input {name} varies in time, so there is no one derivative by it. "
                "Wire it to a box that has parameters, and name those."
            )
        return [Direction((i,)) for _, _, i in fed], (len(fed),) if len(fed) > 1 else ()
    selection, is_initial = select_variable(spec, values, name)
    columns = selection.index.reshape(len(selection.paths), -1).T
    return [Direction.along(column, is_initial) for column in columns], selection.shape


def checked_directions(spec: ModelSpec, closed: OpenSystem, values: Array, wrt: Any) -> tuple[Direction, ...]:
    if wrt is None or (isinstance(wrt, tuple) and not wrt):
        return ()
    if not np.iterable(wrt):
        raise TypeError(f"wrt must be a list of the names of parameters or states, not {wrt!r}.")
    found = (
        [name] if isinstance(name, Direction) else directions_of(spec, closed, values, name)[0]
        for name in ([wrt] if isinstance(wrt, str) else wrt)
    )
    return tuple(dict.fromkeys(direction for each in found for direction in each))


def sensitivity_columns(problem: Problem, name: str, parameter: str) -> tuple[Columns, Shape]:
    """Where a run has the derivatives of a state or an output, and the shape that they make.

    Its first axis runs over the levels that are to be summed.
    """
    system, spec, known = problem.system, problem.system.spec, problem.system.sensitivities
    directions, shape = directions_of(spec, system, problem.values, parameter)
    if not set(directions) <= set(known.directions):
        raise BadName(f"this run has no sensitivity to {parameter!r}. Solve with wrt=[{parameter!r}].")
    layout = layout_for(name, spec.states, lambda: system.outputs)
    selection, is_state = layout.reading(name), layout.what == "state"
    index = selection.index if selection.summed else np.asarray(selection.positions)[None]
    blocks = np.array([1 + known.directions.index(each) for each in directions])
    flat = np.add.outer(index, blocks * (known.states if is_state else known.readings)).ravel()
    chosen, none = (Layout(layout.what, [name], [flat.shape]), flat), (Layout("name", (), ()), flat[:0])
    return Columns(*chosen, *none) if is_state else Columns(*none, *chosen), index.shape + shape


def check_differentiable(system: OpenSystem, continuation: Continuation | None) -> None:
    if system.callbacks:
        raise ValueError(
            "sensitivities come from a machine's traced equations, and a function that stays in Python "
            f"could hide a switch: {system.callbacks[0].complaint}"
        )
    if continuation:
        raise ValueError(
            "the past of a machine with delays depends on its parameters too, so wrt cannot go with a "
            "Solution as history. Solve the whole span in one run."
        )


def with_sensitivities(problem: Problem, closed: OpenSystem, given: Array) -> Problem:
    """The problem, whose system has sensitivities, with their initial values, past and tolerances.

    `given` is the machine's start, with NaN where the parameters decide it.
    """
    system, start, values = problem.system, problem.start, problem.values
    wrt, size = system.sensitivities.directions, system.sensitivities.states
    seeds = _initial_sensitivities(closed, wrt, values, given)
    if system.delayed:
        _check_lags(system, values)
        past = seeds.copy()
        past[:, list(problem.history.constant if problem.history else ())] = 0
        values = values.copy()
        values[system.vector.past_sensitivities] = past.ravel()

    # A sensitivity is in a state's units for each unit of its parameter, and so must its tolerance be.
    units = np.abs([values[each.params[0]] if each.params else start[each.states[0]] for each in wrt])
    own = np.broadcast_to(problem.options.atol, system.own)
    plain = np.append(own, np.full(size - system.own, np.min(own, initial=np.inf)))
    noise = _NOISE * np.max(abs(start), initial=0)
    scaled = np.maximum(plain, noise) / np.where(units > 0, units, 1)[:, None]
    atol, whole = np.ones(system.size), np.zeros(system.size)
    atol[: size + scaled.size] = np.append(plain, scaled)
    whole[: size + scaled.size].reshape(len(wrt) + 1, size)[:, : len(start)] = np.vstack([start, seeds])
    return replace(problem, values=values, start=whole, options=problem.options._replace(atol=atol))


def _check_lags(system: CompiledSystem, values: Array) -> None:
    """A lag of 0 reads the present, where nothing shows how a longer one would differ."""
    graph, varied = system.graph, system.sensitivities.seeds.rows
    for lag in system.fixed_lags:
        moving = [node for node in graph.find([lag], "param") if node in varied]
        if (
            moving
            and not graph.find([lag], "table")
            and graph.evaluate([lag], lambda node, _: values[node[2]]) == [0]
        ):
            raise ValueError(
                f"the lag {names_in(system, lag, 'param')} is 0, and there is no derivative by it there. "
                "Give it a small value instead."
            )


def _initial_sensitivities(
    system: OpenSystem, wrt: tuple[Direction, ...], values: Array, given: Array
) -> Array:
    seeds, is_computed = np.zeros((len(wrt), len(given))), np.isnan(given)
    if is_computed.any():
        program = system.remember(("initial", wrt), lambda: _initial_program(system, wrt))
        computed = Workspace(program, values[: system.parameters], {})("initial", 0.0, given)
        seeds[:, is_computed] = computed.reshape(seeds.shape)[:, is_computed]
    for k, direction in enumerate(wrt):
        seeds[k, list(direction.states)] = 1
    return seeds


def _initial_program(system: OpenSystem, wrt: tuple[Direction, ...]) -> Program:
    graph, seeds = system.graph.copy(), dict[int, dict[int, int]]()
    for k, direction in enumerate(wrt):
        for i in direction.params:
            seeds.setdefault(graph.node("param", (), i), {})[k] = ONE
    rows = Tangents(graph, seeds, finite=True).of(ZERO if node is None else node for node in system.initial)
    return Program(
        graph, {"initial": [row.get(k, ZERO) for k in range(len(wrt)) for row in rows]}, system.parameters
    )
