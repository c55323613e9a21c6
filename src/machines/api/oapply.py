"""Filling a diagram's boxes with machines."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace as changed
from typing import Any

import numpy as np

from machines.api.machine import Machine, check_machine
from machines.compose.inline import system_of
from machines.model.model import Model
from machines.model.spec import Composite, ModelSpec
from machines.model.starts import joined_start, parted_start
from machines.model.strata import Strata
from machines.present.picture import opened
from wiring import Diagram, Filled, Port, WiringError, collector_paused, fill, listing, suggestion

# One small diagram filled again and again with other numbers is composed once.
_recent: deque[Composite] = deque(maxlen=32)
_SMALL = 64
# Names and properties are gathered from the boxes by recursion, and Python allows about this much.
_DEEPEST = 240


class CompositeMachine(Machine):
    """What `oapply` returns: a machine that remembers its diagram."""

    @property
    def diagram(self) -> Diagram:
        """A copy of the diagram that was filled."""
        return composite_of(self).diagram.copy()

    def _repr_svg_(self) -> str:
        return opened(composite_of(self))._repr_svg_()

    def replace(self, /, **boxes: Machine) -> CompositeMachine:
        """The same diagram with other machines in these boxes; `**{"vector.treated": m}` reaches inside."""
        return replace(self, boxes)


def composite_of(machine: CompositeMachine) -> Composite:
    assert isinstance(machine.model.spec, Composite)
    return machine.model.spec


def machine_of(model: Model) -> Machine:
    return (CompositeMachine if isinstance(model.spec, Composite) else Machine).holding(model)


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
    parts = {name: model.spec for name, model in models.items()}
    alike = (each for each in tuple(_recent) if each.strata == strata and _is_same(each, diagram, parts))
    composite = next(alike, None)
    is_new = composite is None
    if composite is None:
        with collector_paused():
            filled = _with_matrices(fill(diagram.netlist, parts), strata)
            composite = Composite(diagram.copy(), parts, filled, strata=strata)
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
    start, stated = joined_start(composite, [model.start for model in models.values()])
    if stated != composite.stated:
        composite, is_new = Composite(composite.diagram, parts, composite.filled, stated, strata), True
    if is_new:
        _compose(composite)
        if len(parts) <= _SMALL and composite.states.size <= 16 * _SMALL:
            _recent.appendleft(composite)
    values = np.concatenate([*[model.values for model in models.values()], np.array(rates, dtype=float)])
    if strata:
        composite.params.check(values)
    return CompositeMachine.holding(Model(composite, values, start))


def _with_matrices(filled: Filled, strata: Strata | None) -> Filled:
    """An input that reaches the levels through a matrix is a vector, with a number for each column."""
    inputs = dict(filled.inputs)
    for name, rows in strata.matrices.items() if strata else ():
        port = inputs[name]
        if port.type and not port.type.size:
            inputs[name] = Port(changed(port.type, size=len(next(iter(rows.values())))), port.default)
    return changed(filled, inputs=inputs)


def _is_same(composite: Composite, diagram: Diagram, parts: Mapping[str, ModelSpec]) -> bool:
    return (
        list(composite.parts.items()) == list(parts.items())
        and composite.diagram == diagram
        and (list(composite.inputs), list(composite.outputs)) == (list(diagram.inputs), list(diagram.outputs))
    )


def _compose(composite: Composite) -> None:
    """Compose now, so that a mistake is refused where it was made."""
    try:
        system_of(composite)
    except (TypeError, IndexError):
        # An untyped outer input counts as a number here, but may yet be fed the vector that a box unpacks.
        if all(port.type for port in composite.inputs.values()):
            raise


def _by_box(diagram: Diagram, fillers: Any) -> dict[str, Machine]:
    boxes = diagram.netlist.boxes
    if isinstance(fillers, (list, tuple)):
        if len(fillers) != len(boxes):
            raise WiringError(
                f"{len(fillers)} machines were given for {len(boxes)} boxes ({listing(boxes)})."
            )
        fillers = dict(zip(boxes, fillers, strict=True))
    elif not isinstance(fillers, (dict, Mapping)):
        fillers = dict.fromkeys(boxes, fillers)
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
    parts, inside = parts_of(machine), dict[str, dict[str, Machine]]()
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
        return oapply(diagram, parts)
    # A new machine in a level is taken as it is, and not as a whole of which the level has a share.
    shares = {name: share for name, share in strata.shares.items() if name not in boxes}
    models = {name: part.model for name, part in _by_box(diagram, parts).items()}
    rates = machine.model.values[len(machine.model.values) - len(strata.moves) :].tolist()
    return composed(diagram, models, changed(strata, shares=shares), rates)
