"""Composing machines: `wire` makes the diagram for them, and `oapply` fills one that is given."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace as changed
from typing import cast

import numpy as np

from machines.api.dates import check_day_zero
from machines.api.machine import Machine, check_machine
from machines.api.notes import keep_ages
from machines.compose.inline import system_of
from machines.compose.shared_stages import with_common_stages
from machines.model.errors import callers_level
from machines.model.model import Model
from machines.model.spec import Composite, ModelSpec, fill_with
from machines.model.starts import joined_start, parted_start
from machines.model.strata import Strata
from machines.present.picture import opened
from wiring import (
    Diagram,
    Filled,
    PortsLike,
    WireLike,
    WiringError,
    collector_paused,
    listing,
    ports_key,
    suggestion,
)

# One small diagram filled again and again with other numbers is composed once.
_recent: deque[Composite] = deque(maxlen=32)
# Only a composite with at most this many boxes and states is kept, as a large one holds much memory.
_MOST_BOXES_KEPT = 64
_MOST_STATES_KEPT = 1024
# Names and properties are gathered from the boxes by recursion, and Python allows about this much.
_DEEPEST = 240


class CompositeMachine(Machine):
    """What `wire` and `oapply` return: a machine that remembers its diagram."""

    @property
    def diagram(self) -> Diagram:
        """A copy of the diagram that was filled."""
        return composite_of(self).diagram.copy()

    @property
    def parts(self) -> dict[str, Machine]:
        """The machine in each box, with the values that it has in the whole."""
        return parts_of(self)

    def _repr_svg_(self) -> str:
        return opened(composite_of(self))._repr_svg_()

    def replace(self, /, **boxes: Machine) -> CompositeMachine:
        """The same diagram with other machines in these boxes; `**{"vector.treated": m}` reaches inside."""
        replaced = replace(self, boxes)
        keep_ages(self, replaced)
        return replaced


def composite_of(machine: CompositeMachine) -> Composite:
    assert isinstance(machine.model.spec, Composite)
    return machine.model.spec


def machine_of(model: Model) -> Machine:
    """The machine that holds a model."""
    return (CompositeMachine if isinstance(model.spec, Composite) else Machine).holding(model)


def wire(
    boxes: Mapping[str, Machine],
    wires: Iterable[WireLike] = (),
    *,
    inputs: PortsLike = (),
    outputs: PortsLike = (),
    junctions: Mapping[str, Iterable[str]] | None = None,
) -> CompositeMachine:
    """One machine from several: each input is fed by the output that has its name and a fitting type.

    ```python
    malaria = wire({"people": people, "mosquitoes": mosquitoes})
    ```

    It makes a `Diagram` from the machines' own ports, adds `wires`, autowires the inputs that are still
    open, and calls `oapply`. The result has that diagram as `.diagram`.

    Args:
        boxes: The machines, by the names that their boxes get.
        wires: Wires that names alone do not give, as `("box.output", "box.input")`, or with a weight third.
        inputs: The inputs of the whole. Each feeds the open inputs of its name.
        outputs: The outputs of the whole. Each is fed by the box's output of its name.
        junctions: For each state that boxes share, its name and its ends, as in `{"S": ["a.S", "b.S"]}`.
    """
    if not isinstance(boxes, Mapping):
        hint = " To fill a Diagram, use oapply." if isinstance(boxes, Diagram) else ""
        raise TypeError(
            f'wire takes a dict that names each machine, as in {{"host": host}}, not {boxes!r}.{hint}'
        )
    ends_by_junction = _junction_ends(junctions)
    shared: dict[str, list[str]] = {}
    for ends in ends_by_junction.values():
        for box, _, state in (end.partition(".") for end in ends if "." in end):
            shared.setdefault(box, []).append(state)
    diagram = Diagram(inputs, outputs)
    for name, machine in boxes.items():
        check_machine(machine, f"what fills the box {name}")
        diagram.add_box(name, machine.inputs, machine.outputs, shared.get(name, ()))
    for name, ends in ends_by_junction.items():
        diagram.add_junction(name, ends)
    diagram.add_wires(wires)
    _check_namesakes(diagram)
    diagram.autowire()
    _check_outputs_fed(diagram, boxes)
    whole = oapply(diagram, boxes)
    used = {each.source.port for each in diagram.netlist.wires if not each.source.box}
    if unused := [name for name in diagram.inputs if name not in used]:
        known = (port for machine in boxes.values() for port in machine.inputs)
        warnings.warn(
            f"the input {listing(unused)} feeds no box. {suggestion(unused[0], known)}",
            stacklevel=callers_level(),
        )
    return whole


def _junction_ends(junctions: Mapping[str, Iterable[str]] | None) -> dict[str, list[str]]:
    if not isinstance(junctions, Mapping | None):
        raise TypeError(f'junctions must be a dict such as {{"S": ["a.S", "b.S"]}}, not {junctions!r}.')
    found = {}
    for name, ends in (junctions or {}).items():
        found[name] = list(ends) if isinstance(ends, Iterable) and not isinstance(ends, str) else []
        if not found[name] or not all(isinstance(end, str) for end in found[name]):
            raise WiringError(
                f'the ends of the junction {name} are a list such as ["a.S", "b.S"], not {ends!r}.'
            )
    return found


def _check_namesakes(diagram: Diagram) -> None:
    """Refuse an input that several outputs fit, or that needs a wire from a namesake that does not fit."""
    netlist = diagram.netlist
    for target, fitting, namesakes in netlist.namesakes():
        if len(fitting) > 1:
            raise WiringError(
                f"{target} could be fed by {listing(fitting)}. Choose with "
                f"wires=[({str(fitting[0])!r}, {str(target)!r})], or list them all there to add them up."
            )
        if namesakes and not fitting and netlist.port(target).default is None:
            raise netlist.mismatch(namesakes[0], target)


def _check_outputs_fed(diagram: Diagram, boxes: Mapping[str, Machine]) -> None:
    """Refuse an output of the whole that nothing feeds, and say what may have been meant."""
    netlist = diagram.netlist
    for end in netlist.open_targets():
        if end.box or netlist.port(end).default is not None:
            continue
        owners = [name for name, machine in boxes.items() if machine.model.spec.states.knows(end.port)]
        if owners:
            hint = f"It is a state of {owners[0]}, so list it in that machine's own outputs."
        else:
            hint = suggestion(end.port, (port for machine in boxes.values() for port in machine.outputs))
        raise WiringError(f"nothing is wired to {end}, as no box has an output of that name. {hint}")


def oapply(
    diagram: Diagram, fillers: Mapping[str, Machine] | Sequence[Machine] | Machine
) -> CompositeMachine:
    """The machine that results from putting a machine in each box of the diagram.

    `fillers` is a dict by box name, a list in box order, or one machine for every box. Ports match by name.
    The result has the boxes' states and parameters, in box order, under dotted paths. States that
    meet at a junction are one.
    """
    if not isinstance(diagram, Diagram):
        raise TypeError(f"oapply needs a Diagram first, not {diagram!r}.")
    return composed(diagram, {name: machine.model for name, machine in _by_box(diagram, fillers).items()})


def composed(
    diagram: Diagram, models: Mapping[str, Model], strata: Strata | None = None, rates: Sequence[float] = ()
) -> CompositeMachine:
    """`oapply` on records in box order. With `strata` the boxes are levels, and `rates` are the moves'."""
    models = with_common_stages(diagram.netlist, models)
    parts = {name: model.spec for name, model in models.items()}
    alike = (each for each in tuple(_recent) if each.strata == strata and _is_same(each, diagram, parts))
    known = next(alike, None)
    composite = known or _new_composite(diagram, parts, strata)
    start, stated = joined_start(composite, [model.start for model in models.values()])
    if stated != composite.stated:
        composite = Composite(composite.diagram, parts, composite.filled, stated, strata)
    if composite is not known:
        _compose(composite)
        if len(parts) <= _MOST_BOXES_KEPT and composite.states.size <= _MOST_STATES_KEPT:
            _recent.appendleft(composite)
    _check_conversions(composite)
    check_day_zero(composite)
    values = np.concatenate([*[model.values for model in models.values()], np.array(rates, dtype=float)])
    if strata:
        composite.params.check(values)
    return CompositeMachine.holding(Model(composite, values, start))


def _new_composite(diagram: Diagram, parts: Mapping[str, ModelSpec], strata: Strata | None) -> Composite:
    with collector_paused():
        diagram = diagram.copy()
        composite = Composite(
            diagram, parts, _with_matrices(fill_with(diagram, parts), strata), strata=strata
        )
    if composite.filled.unwired:
        raise WiringError(
            f"nothing is wired to {listing(composite.filled.unwired, 200)}.\n"
            "  Wire each of these, or give its port a default: Port(type, default=0.0)."
        )
    if composite.depth > _DEEPEST:
        raise WiringError(
            f"diagrams are nested more than {_DEEPEST} deep. If each adds a box to the last, put all the "
            "boxes side by side in one diagram instead."
        )
    return composite


def _check_conversions(composite: Composite) -> None:
    """Warn of a weight on a wire that converts, which may be the same factor applied again by hand."""
    filled = composite.filled
    weighted = []
    for source, target, weight in filled.conversions:
        units = f"from {filled.types[source].unit} to {filled.types[target].unit}"
        if composite.strata and not (source.box and target.box):
            raise WiringError(
                f"the levels of a stratified machine must have the same units, but the wire from {source} to "
                f"{target} would convert {units}."
            )
        if weight != 1:
            weighted.append(f"from {source} to {target} converts {units}, and also has the weight {weight:g}")
    if weighted:
        warnings.warn(
            f"the wire {listing(weighted, 3)}. Both apply, so drop the weight if it was meant to convert.",
            stacklevel=callers_level(),
        )


def _with_matrices(filled: Filled, strata: Strata | None) -> Filled:
    """An input that reaches the levels through a matrix is a vector, with a number for each column."""
    inputs = dict(filled.inputs)
    for name, rows in strata.matrices.items() if strata else ():
        port = inputs[name]
        if port.type and not port.type.size:
            columns = len(next(iter(rows.values())))
            inputs[name] = changed(port, type=changed(port.type, size=columns))
    return changed(filled, inputs=inputs)


def _is_same(composite: Composite, diagram: Diagram, parts: Mapping[str, ModelSpec]) -> bool:
    return (
        list(composite.parts.items()) == list(parts.items())
        and composite.diagram == diagram
        and _details(composite.diagram) == _details(diagram)
    )


def _details(diagram: Diagram) -> Hashable:
    """What equal diagrams may differ in: the order and meaning of ports, and types left by `substitute`."""
    netlist = diagram.netlist
    boxes = (netlist.outer, *netlist.boxes.values())
    ports = tuple((ports_key(box.inputs), ports_key(box.outputs)) for box in boxes)
    types = netlist.types
    return ports, frozenset((end, each.unit) for end, each in types.known.items() if types.has_own_unit(end))


def _compose(composite: Composite) -> None:
    """Compose now, so that a mistake is refused where it was made."""
    try:
        system_of(composite)
    except (TypeError, IndexError):
        # An untyped outer input counts as a number here, but may yet be fed the vector that a box unpacks.
        if all(port.type for port in composite.inputs.values()):
            raise


def _by_box(
    diagram: Diagram, fillers: Mapping[str, Machine] | Sequence[Machine] | Machine
) -> dict[str, Machine]:
    """The machine for each box, in the diagram's order."""
    boxes = diagram.netlist.boxes
    if isinstance(fillers, (list, tuple)):
        if len(fillers) != len(boxes):
            raise WiringError(
                f"{len(fillers)} machines were given for {len(boxes)} boxes ({listing(boxes)})."
            )
        fillers = dict(zip(boxes, fillers, strict=True))
    elif not isinstance(fillers, (dict, Mapping)):
        # Anything but a machine is refused below.
        fillers = dict.fromkeys(boxes, cast(Machine, fillers))
    for name in fillers:
        if name not in boxes:
            raise WiringError(f"there is no box {name!r} to fill. {suggestion(name, boxes)}")
    if empty := [name for name in boxes if name not in fillers]:
        raise WiringError(f"no machine was given for the box {listing(empty)}.")
    for name in boxes:
        check_machine(fillers[name], f"what fills the box {name}")
    return {name: fillers[name] for name in boxes}


def parts_of(machine: CompositeMachine) -> dict[str, Machine]:
    """The machine in each box, with the values that the composite now has for it."""
    model, composite = machine.model, composite_of(machine)
    starts = parted_start(composite, model.start)
    return {
        name: machine_of(Model(part, model.values[list(params)], starts[name]))
        for name, part, _, params in composite.places
    }


def replace(machine: CompositeMachine, boxes: Mapping[str, Machine]) -> CompositeMachine:
    """The composite with other machines in these boxes. A dotted path names a box inside a box."""
    parts = parts_of(machine)
    if composite_of(machine).levels_box and (last := list(parts)[-1]) in boxes:
        raise WiringError(f"the box {last} gives the levels, so it cannot be replaced. Call stratify again.")
    inside: dict[str, dict[str, Machine]] = {}
    for path, new in boxes.items():
        name, _, rest = path.partition(".")
        if path not in parts and isinstance(parts.get(name), CompositeMachine):
            inside.setdefault(name, {})[rest] = new
        else:
            parts[path] = new
    for name, inner in inside.items():
        parts[name] = parts[name].replace(**inner)  # type: ignore[attr-defined]
    diagram, strata = composite_of(machine).diagram, composite_of(machine).strata
    if strata is None:
        return with_day_zero_of(composite_of(machine), oapply(diagram, parts))
    # A new machine in a level is taken as it is, and not as a whole of which the level has a share.
    shares = {name: share for name, share in strata.shares.items() if name not in boxes}
    models = {name: part.model for name, part in _by_box(diagram, parts).items()}
    rates = machine.model.values[len(machine.model.values) - len(strata.moves) :].tolist()
    whole = composed(diagram, models, changed(strata, shares=shares), rates)
    return with_day_zero_of(composite_of(machine), whole)


def with_day_zero_of(old: Composite, new: CompositeMachine) -> CompositeMachine:
    """A composite that is made again keeps the day 0 that was given to it as a whole."""
    return new.with_day_zero(old.day_zero) if old.day_zero else new
