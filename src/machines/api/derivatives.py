"""`solve(wrt=)`: from names to directions, and from a problem to one that also has its sensitivities."""

from collections.abc import Iterable
from dataclasses import replace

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
from machines.model.names import BadName, Shape
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.model.variables import Direction, select_variable
from machines.transform.delays import Restart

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
    stages = selection.part_count
    by_element = selection.index.reshape(len(selection.paths), -1, stages).swapaxes(0, 1)
    return [Direction.along(index, is_initial, stages) for index in by_element], selection.total_shape


def checked_directions(
    spec: ModelSpec, closed: OpenSystem, values: Array, wrt: Iterable[str | Direction] | None
) -> tuple[Direction, ...]:
    """The distinct directions of differentiation that `wrt` asks for."""
    if wrt is None or (isinstance(wrt, tuple) and not wrt):
        return ()
    if not np.iterable(wrt):
        raise TypeError(f"wrt must be a list of the names of parameters or states, not {wrt!r}.")
    directions: list[Direction] = []
    for name in [wrt] if isinstance(wrt, str) else wrt:
        directions += [name] if isinstance(name, Direction) else directions_of(spec, closed, values, name)[0]
    return tuple(dict.fromkeys(directions))


def sensitivity_columns(problem: Problem, name: str, parameter: str) -> tuple[Columns, Shape]:
    """Where a run has the derivatives of a state or an output, and the shape that they make.

    The first axis of that shape runs over the levels of a stratified name, which are to be summed.
    """
    system = problem.system
    known = system.sensitivities
    directions, parameter_shape = directions_of(system.spec, system, problem.values, parameter)
    if not set(directions) <= set(known.directions):
        raise BadName(f"this run has no sensitivity to {parameter!r}. Solve with wrt=[{parameter!r}].")
    layout = layout_for(name, system.spec.states, lambda: system.outputs)
    selection = layout.reading(name)
    index = selection.index if selection.summed else np.asarray(selection.positions)[None]
    # The states are followed by a block of their derivatives for each direction, and so are the outputs.
    blocks = np.array([1 + known.directions.index(each) for each in directions])
    if layout.what == "state":
        columns = Columns.of_states(np.add.outer(index, blocks * known.states).ravel())
    else:
        columns = Columns.of_outputs(np.add.outer(index, blocks * known.readings).ravel())
    return columns, index.shape + parameter_shape


def check_differentiable(system: OpenSystem, restart: Restart | None) -> None:
    if system.callbacks:
        raise ValueError(
            "sensitivities come from a machine's traced equations, and a function that stays in Python "
            f"could hide a switch: {system.callbacks[0].complaint}"
        )
    if restart:
        raise ValueError(
            "the past of a machine with delays depends on its parameters too, so wrt cannot go with a "
            "Solution as history. Solve the whole span in one run."
        )


def with_sensitivities(problem: Problem, closed: OpenSystem, given: Array) -> Problem:
    """The problem, whose system has sensitivities, with their initial values, past and tolerances.

    `given` is the machine's start, with NaN where the parameters decide it.
    """
    system = problem.system
    values = problem.values
    seeds = _initial_sensitivities(closed, system.sensitivities.directions, values, given)
    if system.delayed:
        _check_lags(system, values)
        # A state's past is its initial value, and has the same derivatives, unless it was given as a number.
        past = seeds.copy()
        past[:, list(problem.history.constant if problem.history else ())] = 0
        values = values.copy()
        values[system.vector.past_sensitivities] = past.ravel()
    start = np.zeros(system.size)
    _blocks(start, system)[:, : system.own] = np.vstack([problem.start, seeds])
    return replace(problem, values=values, start=start, options=problem.options._replace(atol=_atol(problem)))


def _blocks(vector: Array, system: CompiledSystem) -> Array:
    """A view of a vector over all states, with a row for the plain states and then one for each direction."""
    rows, size = 1 + len(system.sensitivities.directions), system.sensitivities.states
    return vector[: rows * size].reshape(rows, size)


def _atol(problem: Problem) -> Array:
    """A sensitivity is in a state's units for each unit of its parameter, and so must its tolerance be."""
    system, start, values = problem.system, problem.start, problem.values
    own = np.broadcast_to(problem.options.atol, system.own)
    plain = np.full(system.sensitivities.states, np.min(own, initial=np.inf))
    plain[: system.own] = own
    directions = system.sensitivities.directions
    units = np.abs([values[each.params[0]] if each.params else start[each.states[0]] for each in directions])
    noise = _NOISE * np.max(abs(start), initial=0)
    scaled = np.maximum(plain, noise) / np.where(units > 0, units, 1)[:, None]
    atol = np.ones(system.size)
    _blocks(atol, system)[:] = np.vstack([plain, scaled])
    return atol


def _check_lags(system: CompiledSystem, values: Array) -> None:
    """A lag of 0 reads the present, where nothing shows how a longer one would differ."""
    graph, varied = system.graph, system.sensitivities.seeds.rows
    for lag in system.fixed_lags:
        is_varied = any(node in varied for node in graph.find([lag], "param"))
        if not is_varied or graph.find([lag], "table"):
            continue
        if graph.evaluate([lag], lambda node, _: values[node[2]]) == [0]:
            raise ValueError(
                f"the lag {names_in(system, lag, 'param')} is 0, and there is no derivative by it there. "
                "Give it a small value instead."
            )


def _initial_sensitivities(
    system: OpenSystem, wrt: tuple[Direction, ...], values: Array, given: Array
) -> Array:
    """The derivatives of the initial values, with a row for each direction."""
    seeds = np.zeros((len(wrt), len(given)))
    is_computed = np.isnan(given)
    if is_computed.any():
        program = system.remember(("initial", wrt), lambda: _initial_program(system, wrt))
        computed = Workspace(program, values[: system.parameters], {})("initial", 0.0, given)
        seeds[:, is_computed] = computed.reshape(seeds.shape)[:, is_computed]
    for k, direction in enumerate(wrt):
        seeds[k, list(direction.states)] = 1 / direction.stages
    return seeds


def _initial_program(system: OpenSystem, wrt: tuple[Direction, ...]) -> Program:
    graph = system.graph.copy()
    seeds: dict[int, dict[int, int]] = {}
    for k, direction in enumerate(wrt):
        for i in direction.params:
            seeds.setdefault(graph.node("param", (), i), {})[k] = ONE
    rows = Tangents(graph, seeds, finite=True).of(ZERO if node is None else node for node in system.initial)
    return Program(
        graph, {"initial": [row.get(k, ZERO) for k in range(len(wrt)) for row in rows]}, system.parameters
    )
