"""`stratify` with a machine as the levels: the checks of its arguments, and the diagram of the result."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from machines.api.machine import Machine
from machines.api.oapply import CompositeMachine, composed
from machines.compose.cautions import density_dependent_flows
from machines.compose.inline import composed_system, system_of
from machines.compose.product import check_levels_machine, individuals, plain_name, staged_levels
from machines.expression.graph import ZERO, Graph
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.model.model import Model
from machines.model.names import BadName, Layout, unused_name
from machines.model.spec import LevelsBox
from machines.model.strata import LEVELS, Strata
from machines.model.system import OpenSystem
from wiring import Diagram, WiringError, listing, suggestion

# Two populations whose sizes differ by less than this share are meant to be the same.
_SAME_SIZE = 1e-3


def level_names(levels: Machine) -> list[str]:
    """A level for each compartment of the second machine."""
    return [plain_name(label) for label in levels.state_names]


def stratified_by(
    machine: Machine,
    levels: Machine,
    models: Mapping[str, Model],
    strata: Strata,
    weights: Mapping[str, Array],
    factors: Mapping[str, Mapping[str, float]] | None,
) -> CompositeMachine:
    """The composite that has a box for each level, and a last box for the machine that gives the levels.

    Args:
        machine: The first machine, which is stratified.
        levels: The second machine, whose compartments are the levels.
        models: For each level, a whole copy of the first machine with that level's parameters.
        strata: How the levels are joined. Their shares are filled in here.
        weights: For some of the first machine's ports, a factor for each level.
        factors: As for `stratify`.
    """
    _check_ports(machine, levels, strata, weights)
    second = system_of(levels.model.spec)
    check_levels_machine(second, levels.state_names)
    moved = individuals(composed_system(machine.model.spec))
    by_position = _factors(factors, second.flow_names, machine.model.spec.states, moved)
    numbers = {i: number for i, number in enumerate(machine.model.start.tolist()) if not math.isnan(number)}
    shares = dict(zip(models, _shares(levels).tolist(), strict=True))
    parts = {name: replace(model, start=shares[name] * model.start) for name, model in models.items()}
    parts[unused_name(LEVELS, parts)] = levels_model(levels, moved, by_position, numbers)
    diagram = Diagram({**machine.inputs, **levels.inputs}, {**machine.outputs, **levels.outputs})
    for k, (name, model) in enumerate(parts.items()):
        inputs, outputs = model.spec.inputs, model.spec.outputs
        weight = {port: each[k] for port, each in weights.items() if name in models}
        diagram.add_box(name, inputs, outputs)
        diagram.add_wires([(port, f"{name}.{port}", weight.get(port, 1)) for port in inputs])
        diagram.add_wires([(f"{name}.{port}", port, weight.get(port, 1)) for port in outputs])
    whole = composed(diagram, parts, replace(strata, shares=shares))
    _warn_of_other_size(machine, levels, second, moved)
    return whole


def _check_ports(machine: Machine, levels: Machine, strata: Strata, weights: Mapping[str, Array]) -> None:
    taken = {*machine.inputs, *machine.outputs}
    own = dict.fromkeys([*levels.inputs, *levels.outputs])
    if shared := [port for port in own if port in taken]:
        renamed = {port: unused_name(f"{port}_2", {*taken, *own}) for port in shared}
        raise WiringError(
            f"both machines have the port {listing(shared)}. Give the second's another name, as with "
            f"levels.with_ports({renamed})."
        )
    for port, weight in weights.items():
        if weight.ndim > 1:
            raise ValueError(f"weights[{port!r}] cannot be a matrix if a machine gives the levels.")
        if port in strata.divided:
            raise ValueError(
                f"the input {port} is additive, so the levels that a machine gives divide it by their "
                "present sizes, and it takes no weights. To send births to one level, give born=."
            )


def _shares(levels: Machine) -> Array:
    """Each level's share at the start. They are all NaN if a run computes them from parameters."""
    start = levels.model.start
    for k, label in enumerate(levels.state_names):
        if start[k] < 0 or (math.isnan(start[k]) and k not in levels.model.spec.computed):
            raise ValueError(
                f"the level {label} needs an initial value of at least 0, which gives its share."
            )
    if start.sum() == 0:
        raise ValueError(
            f"the levels ({listing(levels.state_names)}) all start at 0, but their initial values over their "
            "sum are their shares. Give one a value above 0."
        )
    shares: Array = start / start.sum()
    return shares


def levels_model(
    levels: Machine,
    moved: tuple[int, ...],
    factors: Mapping[tuple[int, int], float],
    numbers: Mapping[int, float],
) -> Model:
    """What fills the last box: a `LevelsBox`.

    Args:
        levels: The second machine, whose compartments are the levels.
        moved: The positions of the first machine's states that hold individuals, and so change level.
        factors: By the positions of a flow of the second machine and a state of the first, a rate's factor.
        numbers: By position, those initial values of the first machine that are numbers and not formulas.
    """
    spec = levels.model.spec
    second = system_of(spec)
    sizes = tuple(
        name for name in (*level_names(levels), *staged_levels(spec.states)) if name not in spec.outputs
    )
    shapes = [*second.shapes[: len(spec.outputs)], *[()] * len(sizes)]
    signals = [ZERO] * sum(map(math.prod, shapes))
    start = tuple(None if math.isnan(number) else number for number in levels.model.start.tolist())
    box = LevelsBox(
        dict(spec.inputs),
        dict(spec.outputs),
        Layout("state", (), ()),
        spec.params,
        OpenSystem(Graph(), second.inputs, second.parameters, signals=signals, shapes=shapes),
        inner=sizes,
        machine=spec,
        start=start,
        moved=moved,
        factors=factors,
        undivided_start=numbers if None in start else {},
        day_zero=levels.day_zero,
    )
    return Model(box, levels.model.values, np.empty(0))


def _factors(
    given: Mapping[str, Mapping[str, float]] | None, flows: Layout, states: Layout, moved: tuple[int, ...]
) -> dict[tuple[int, int], float]:
    """The argument `factors`, by the positions of the second machine's flows and the first's states."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(each, Mapping) for each in given.values())):
        raise TypeError(f'factors must be a dict such as {{"vaccinated": {{"I": 0}}}}, not {given!r}.')
    found: dict[tuple[int, int], float] = {}
    for flow, by_state in given.items():
        elements = _positions(flows, flow, "the machine that gives the levels has no such flow")
        named = {name: _positions(states, name, "the first machine has no such state") for name in by_state}
        # As with parameters, a name that reaches fewer states wins.
        for name in sorted(named, key=lambda name: -len(named[name])):
            factor = by_state[name]
            if not (isinstance(factor, Real) and 0 <= float(factor) < math.inf):
                raise ValueError(
                    f"factors[{flow!r}][{name!r}] must be a number of at least 0, not {factor!r}."
                )
            if set(named[name]).isdisjoint(moved):
                raise ValueError(f"factors names {name}, which holds no individuals, and so does not move.")
            found |= {(k, i): float(factor) for k in elements for i in named[name]}
    return found


def _positions(layout: Layout, name: str, complaint: str) -> list[int]:
    """The positions of all that a name matches, in every level and stage."""
    if not (isinstance(name, str) and layout.knows(name)):
        raise BadName(f"factors names {name!r}, but {complaint}. {suggestion(name, layout.paths)}")
    return list(layout.reading(name).index.ravel().tolist())


def _warn_of_other_size(
    machine: Machine, levels: Machine, second: OpenSystem, moved: tuple[int, ...]
) -> None:
    """A rate such as βSI was written for a population of some size, and now reads the first machine's."""
    flows = density_dependent_flows(second)
    model = machine.model
    if not flows or not model.spec.computed.issuperset(np.flatnonzero(np.isnan(model.start)).tolist()):
        return
    size = machine.initial_state()[list(moved)].sum()
    written_for = levels.initial_state().sum()
    if not math.isclose(size, written_for, rel_tol=_SAME_SIZE):
        warnings.warn(
            f"the flow {listing(flows)} depends on the sizes of the levels, which add up to {size:g} here, "
            f"and not to the {written_for:g} that its own machine starts with. Give both the same "
            "population, or divide by the sum of its states.",
            stacklevel=callers_level(),
        )
