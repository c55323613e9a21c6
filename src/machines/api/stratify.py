"""`stratify`: one machine copied into several levels, such as age groups, and the checks of its arguments."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from machines.api.machine import Machine, check_machine
from machines.api.notes import keep_ages
from machines.api.oapply import CompositeMachine, composed
from machines.api.product import level_names, stratified_by
from machines.compose.cautions import cautions, mixing_cautions
from machines.compose.inline import composed_system, system_of
from machines.compose.product import staged_levels
from machines.compose.strata import mean_states, outputs_of, scaling_of
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.model.model import Model
from machines.model.parameter import Meaning, Parameter
from machines.model.strata import POPULATION, Move, Strata, populations
from wiring import Diagram, WiringError, check_name, listing, suggestion

# A value for each level: a list or array in their order, or a dict or pandas object by their names.
ByLevel: TypeAlias = Any
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

# Shares typed to three decimals, such as 0.333 three times, are meant to sum to 1.
_ROUNDING = 2e-3
# The population of a level whose share is 0, if its bounds ask for more than 0 and no more than this.
_NOBODY = 1e-9


def stratify(
    machine: Machine,
    levels: Iterable[str] | Machine,
    *,
    params: Mapping[str, ByLevel] | None = None,
    shares: ByLevel = None,
    weights: Mapping[str, ByLevel] | None = None,
    moves: Mapping[tuple[str, str], float | Parameter] | None = None,
    born: str | None = None,
    ratios: Mapping[str, str] | None = None,
    mixing: Mapping[tuple[str, str], ByLevel] | None = None,
    balanced: bool = False,
    factors: Mapping[str, Mapping[str, float]] | None = None,
) -> CompositeMachine:
    """A composite with the machine's ports, and a copy of it in one box for each level.

    ```python
    stratify(host, ["child", "adult"], shares=[0.3, 0.7], params={"recovery": [0.005, 0.02]},
             moves={("child", "adult"): 1 / (15 * 365)}, born="child")
    ```

    Each level gets the inputs, or its share of those whose type is additive. Outputs that are counts add, and
    one of the form a/b, such as a prevalence, becomes Σa/Σb. Values for the levels are a list in their order,
    or a dict by their names.

    If `levels` is a machine, its compartments are the levels, its initial values give the shares, and its
    flows are the moves. The levels are then one well-mixed population. That machine's ports join the result,
    and its parameters and flows are in the box `levels`.

    ```python
    stratify(host, vaccination, params={"susceptibility": [0.5, 0.1]}, factors={"vaccinated": {"I": 0}})
    ```

    Args:
        machine: What each level is a copy of. It may be stratified already.
        levels: The levels' names, or a machine with flows.
        params: A parameter's name to its value in each level.
        shares: Each level's share of the initial states, and of a parameter called `population`.
            Without it, each level is a whole copy.
        weights: A port's name to a factor for each level. For an input it may be a matrix with a row for
            each level, which then gets its row times the vector that is fed in.
        moves: `{(source, target): rate}`. Every compartment moves at this rate for each member. The rate
            becomes the parameter `source_to_target`.
        born: The level that flows without a source enter. By default, each enters its own.
        ratios: An output that is a mean to the output that weights it.
        mixing: `{(output, input): matrix}`. Level i's input also gets Σⱼ `matrix[i, j]` · level j's output.
        balanced: Says that moves and births keep each level's size, so that a fixed `population` stays true.
        factors: If `levels` is a machine: for one of its flows, the factor on its rate in each compartment
            of `machine` that is named.
    """
    check_machine(machine, "what is stratified")
    is_by_machine = isinstance(levels, Machine)
    names = _level_names(levels, {"shares": shares, "moves": moves, "mixing": mixing}, factors)
    stages = staged_levels(levels.model.spec.states) if isinstance(levels, Machine) else {}
    given = {
        name: _each(_by_stage(values, stages), names, f"params[{name!r}]")
        for name, values in _dict(params, "params").items()
    }
    share_of = {} if shares is None else dict(zip(names, _shares(shares, names), strict=True))
    weighted = {
        port: _weights(machine, port, _by_stage(each, stages), names)
        for port, each in _dict(weights, "weights").items()
    }
    rates = _moves(_dict(moves, "moves"), names)
    strata = Strata(
        shares=share_of,
        moves=tuple(rates),
        born=None if born is None else _entered(born, names, stages),
        ratios=_implied_ratios(machine, weighted, is_by_machine) | _ratios(machine, _dict(ratios, "ratios")),
        matrices=_matrices(weighted, names),
        divided=_divided_inputs(machine, weighted, bool(share_of), is_by_machine),
    )
    models = _levels(machine.model, names, given, share_of)
    if isinstance(levels, Machine):
        whole = stratified_by(machine, levels, models, strata, weighted, factors)
    else:
        levels = names
        diagram = _diagram(machine, names, strata, weighted, _dict(mixing, "mixing"))
        whole = composed(diagram, models, strata, list(rates.values()))
        mixed_twice = mixing_cautions(machine.model.spec, (port for _, port in mixing or ()))
        for caution in (*mixed_twice, *cautions(machine.model, strata, given, weighted, balanced)):
            warnings.warn(caution, stacklevel=callers_level())
    remake = partial(
        stratify,
        levels=levels,
        params=given,
        shares=share_of or None,
        weights=weighted,
        moves=moves,
        born=born,
        ratios=strata.ratios,
        mixing=mixing,
        balanced=balanced,
        factors=factors,
    )
    keep_ages(machine, whole, remake)
    return whole


def _level_names(
    levels: Iterable[str] | Machine, for_lists: Mapping[str, object], factors: object
) -> list[str]:
    """The levels' names. The arguments `for_lists` go only with a list, and `factors` only with a machine."""
    if isinstance(levels, Machine):
        _check_not_given(for_lists)
        return _names(level_names(levels))
    if factors is not None:
        raise TypeError("factors goes with a machine as the levels. For a list of levels, give moves.")
    return _names(levels)


def _entered(born: str, names: list[str], stages: Mapping[str, list[str]]) -> str:
    """The level that newborns enter. Of a state with Erlang stages, it is the first."""
    name = _known(born, [*names, *stages], "level", "born")
    return stages[name][0] if name in stages else name


def _matrices(weights: Mapping[str, Array], names: list[str]) -> dict[str, dict[str, tuple[float, ...]]]:
    """For each input whose weights are a matrix, the row of each level."""
    return {
        port: dict(zip(names, map(tuple, matrix.tolist()), strict=True))
        for port, matrix in weights.items()
        if matrix.ndim == 2
    }


def _divided_inputs(
    machine: Machine, weighted: Collection[str], has_shares: bool, is_by_machine: bool
) -> tuple[str, ...]:
    """The additive inputs of which each level gets only a part."""
    additive = tuple(name for name, port in machine.inputs.items() if port.type and port.type.additive)
    if is_by_machine:
        return additive
    return tuple(name for name in additive if name not in weighted) if has_shares else ()


def _check_not_given(arguments: Mapping[str, object]) -> None:
    """Refuse the arguments whose work a machine that gives the levels does itself."""
    reasons = {
        "shares": "its initial values give the shares. Change them with its with_states",
        "moves": "its flows are the moves. Add a flow to it",
        "mixing": "the levels are then one well-mixed population. Give a list of levels",
    }
    for name, value in arguments.items():
        if value is not None:
            raise TypeError(f"{name} cannot go with a machine as the levels, as {reasons[name]}.")


def _levels(
    model: Model, names: list[str], params: Mapping[str, list[float | Array]], shares: Mapping[str, float]
) -> dict[str, Model]:
    """Each level's copy of the model. `params` has a value for each level in turn."""
    return {
        name: _level(model, {key: values[k] for key, values in params.items()}, name, shares.get(name))
        for k, name in enumerate(names)
    }


def _level(model: Model, params: Mapping[str, float | Array], name: str, share: float | None) -> Model:
    """One level's copy of the model: its share of the initial states and population, and its parameters."""
    space = model.spec.params
    try:
        if share is not None:
            values = model.values.copy()
            index = populations(space.layout)
            lowest_allowed = np.clip(space.bounds[0][index], 0, _NOBODY)
            values[index] = share * values[index] if share else lowest_allowed
            start = share * model.start
            if any(each.unit == "1" for each in model.spec.states.descriptions):
                means = mean_states(model.spec, composed_system(model.spec))
                start[means] = model.start[means]
            model = replace(model, values=values, start=start)
        return model.with_params(params)
    except ValueError as error:
        raise type(error)(f"in the level {name}: {error}") from None


def _diagram(
    machine: Machine,
    names: list[str],
    strata: Strata,
    weights: Mapping[str, Array],
    mixing: Mapping[tuple[str, str], ByLevel],
) -> Diagram:
    """A box for each level. Each input feeds every level, and every level feeds each output."""
    inputs = dict(machine.inputs)
    between_levels = []
    for pair, given in mixing.items():
        output, port = _pair(pair, "mixing", "(output, input)")
        _known(output, machine.outputs, "output", "mixing")
        _known(port, machine.inputs, "input", "mixing")
        if inputs[port].default is None:
            inputs[port] = replace(inputs[port], default=0.0)
        matrix = _numbers(given, names, f"mixing[{pair!r}]")
        if matrix.shape != (len(names),) * 2:
            raise ValueError(f"mixing[{pair!r}] needs a row and a column for each level, not {matrix.shape}.")
        between_levels += [
            (f"{names[j]}.{output}", f"{names[i]}.{port}", matrix[i, j]) for i, j in np.argwhere(matrix)
        ]
    diagram = Diagram(inputs, machine.outputs)
    for k, name in enumerate(names):
        weight = {port: each[k] for port, each in weights.items() if each.ndim == 1}
        inward = weight | dict.fromkeys(strata.divided, strata.shares.get(name, 1.0))
        diagram.add_box(name, machine.inputs, machine.outputs)
        diagram.add_wires([(port, f"{name}.{port}", inward.get(port, 1)) for port in machine.inputs])
        diagram.add_wires([(f"{name}.{port}", port, weight.get(port, 1)) for port in machine.outputs])
    diagram.add_wires(between_levels)
    return diagram


def _names(levels: Iterable[str]) -> list[str]:
    if isinstance(levels, str | set | Mapping) or not isinstance(levels, Iterable):
        raise TypeError(
            f'levels must be a list of names, such as ["child", "adult"], not {levels!r}. '
            "A machine with flows may give them too."
        )
    names = [str(check_name(name, "a level")) for name in levels]
    if not names:
        raise ValueError("stratify needs at least one level.")
    if len(set(names)) < len(names):
        raise ValueError(f"the level {max(names, key=names.count)!r} is named twice.")
    return names


def _dict(given: Mapping[_Key, _Value] | None, what: str) -> dict[_Key, _Value]:
    """An optional argument that must be a dict."""
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(f"{what} must be a dict, not {given!r}.")
    return dict(given or {})


def _known(name: str, known: Collection[str], what: str, where: str) -> str:
    """The name, if it is one of the `known` ones. `where` is the argument that gave it."""
    if not isinstance(name, str) or name not in known:
        raise WiringError(f"{where} names {name!r}, but there is no such {what}. {suggestion(name, known)}")
    return name


def _pair(key: tuple[str, str], what: str, form: str) -> tuple[str, str]:
    if not isinstance(key, tuple) or len(key) != 2:
        raise TypeError(f"each key of {what} is a pair {form}, not {key!r}.")
    return key


def _by_stage(values: ByLevel, stages: Mapping[str, list[str]]) -> ByLevel:
    """In a dict, a state with Erlang stages stands for each of its levels that is not named itself."""
    if not isinstance(values, Mapping):
        return values
    spread = {level: values[state] for state in stages if state in values for level in stages[state]}
    return spread | {name: value for name, value in values.items() if name not in stages}


def _each(values: ByLevel, names: list[str], what: str) -> list[float | Array]:
    """One value for each level, from a list in their order, or from a dict or pandas object by name."""
    keys = list(values.keys()) if callable(getattr(values, "keys", None)) else []
    if isinstance(values, Mapping) or any(isinstance(key, str) for key in keys):
        return _by_name(values, keys, names, what)
    is_list = np.iterable(values) and not isinstance(values, str | set)
    listed = list(np.asarray(values) if keys else values) if is_list else []
    if len(listed) != len(names):
        raise ValueError(
            f"{what} needs {len(names)} values, one for each level ({listing(names)}), "
            f"not {len(listed) if is_list else repr(values)}."
        )
    return listed


def _by_name(values: ByLevel, keys: list[str], names: list[str], what: str) -> list[float | Array]:
    levels = dict.fromkeys(names)
    for key in keys:
        _known(key, levels, "level", what)
    if len(keys) < len(names):
        raise ValueError(f"{what} has no value for {listing(name for name in names if name not in keys)}.")
    if np.ndim(values) == 2:
        # A DataFrame's rows are the levels, and its columns are put in the same order.
        return list(values.loc[names, names].to_numpy())
    return [values[name] for name in names]


def _numbers(values: ByLevel, names: list[str], what: str) -> Array:
    """An array of finite numbers, with the levels along its first axis."""
    listed = _each(values, names, what)
    try:
        numbers = np.array(listed, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise ValueError(f"{what} must hold finite numbers, not {values!r:.200}.")
    return numbers


def _shares(values: ByLevel, names: list[str]) -> list[float]:
    shares = _numbers(values, names, "shares")
    if shares.ndim != 1 or (shares < 0).any():
        raise ValueError(f"shares must be one number for each level, none below 0, not {values!r:.200}.")
    if abs(shares.sum() - 1) > _ROUNDING:
        warnings.warn(
            f"the shares sum to {shares.sum():g}, not 1, so the population is that many times its size.",
            stacklevel=callers_level(),
        )
    return list(shares.tolist())


def _weights(machine: Machine, port: str, values: ByLevel, names: list[str]) -> Array:
    """The `weights` of one port: a number for each level, or for an input a row for each level."""
    _known(port, [*machine.inputs, *machine.outputs], "port", "weights")
    factors = _numbers(values, names, f"weights[{port!r}]")
    if factors.ndim > (2 if port in machine.inputs else 1):
        raise ValueError(
            f"weights[{port!r}] must be one number for each level; only an input takes a matrix."
        )
    return factors


def _moves(moves: Mapping[tuple[str, str], float | Parameter], names: list[str]) -> dict[Move, float]:
    """Each move between levels, with its rate."""
    rates: dict[Move, float] = {}
    levels = dict.fromkeys(names)
    for pair, given in moves.items():
        ends = _pair(pair, "moves", "(source, target)")
        source, target = (_known(name, levels, "level", "moves") for name in ends)
        if source == target:
            raise ValueError(f"moves goes from {source} to itself. A move is between two levels.")
        rate = given if isinstance(given, Parameter) else Parameter(given)
        doc = rate.doc or f"The rate at which each member of {source} moves to {target}."
        meaning = Meaning.of(f"the move {pair}", replace(rate, doc=doc, bounds=rate.bounds or (0, None)))
        value = np.asarray(rate.value)
        if value.ndim or value.dtype.kind not in "iuf" or not np.isfinite(value):
            raise ValueError(f"the move from {source} to {target} needs a finite number, not {rate.value!r}.")
        rates[Move(source, target, meaning)] = float(rate.value)
    if len({move.name for move in rates}) < len(rates):
        raise ValueError("two moves would have one parameter's name. Rename the levels that hold '_to_'.")
    return rates


def _implied_ratios(machine: Machine, weighted: Collection[str], is_by_machine: bool) -> dict[str, str]:
    """An output that is marked as not additive and reads no count is a mean, weighted by `population`.

    Such an output, as the bites on each person, has no denominator to be pooled by. With a machine as the
    levels it needs none, since their sizes are known.
    """
    spec = machine.model.spec
    marked = [name for name, port in spec.outputs.items() if port.type and port.type.additive is False]
    if is_by_machine or not marked or POPULATION not in spec.outputs:
        return {}
    try:
        system = system_of(spec)
    except (TypeError, IndexError):
        return {}  # As in oapply: an untyped input may yet be fed the vector that the box unpacks.
    nodes = outputs_of(spec, system)
    reads_counts = scaling_of(spec, system, ()).reads_counts
    means = [name for name in marked if name not in weighted and reads_counts.isdisjoint(nodes[name])]
    return dict.fromkeys(means, POPULATION)


def _ratios(machine: Machine, ratios: Mapping[str, str]) -> dict[str, str]:
    outputs = machine.outputs
    return {
        _known(mean, outputs, "output", "ratios"): _known(weight, outputs, "output", "ratios")
        for mean, weight in ratios.items()
    }
