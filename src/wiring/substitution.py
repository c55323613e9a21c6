"""Opening boxes: the composition of diagrams.

When a diagram is put inside a box, the box's ports disappear. They are called its *wall* here. Each path of
wires through walls becomes one wire, whose weight is the product of those on the path.
"""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from wiring.errors import WiringError, listing
from wiring.filling import Filled, fill
from wiring.inference import Types, conversion_between, fits, has_mixed_units
from wiring.netlist import Netlist
from wiring.parts import Box, End, Wire
from wiring.ports import PortType, Signal
from wiring.units import ROUNDING

# Where a signal comes from: a port, a default, or nowhere, for a wall that has neither a wire nor a default.
_Origin: TypeAlias = End | Signal | None
# For each target, walls included, what feeds it directly and with which weight.
_Feeds: TypeAlias = dict[End, list[tuple[_Origin, float]]]


def substitute(outer: Netlist, inner: Mapping[str, Netlist]) -> Netlist:
    """The outer diagram with each of the inner ones in place of the box of its name."""
    filled = fill(outer, inner)
    result = _boxes_and_junctions(outer, inner)
    feeds = _feeds(filled, inner)
    types = _types_through_walls(filled.types, inner, feeds)
    if has_mixed_units([*types.values(), *(t for each in inner.values() for t in each.types.known.values())]):
        # Units are settled as `oapply` would settle them: within each inner diagram first.
        inside = {name: fill(diagram, {}) for name, diagram in inner.items()}
        filled = fill(outer, inside, {name: each.passes for name, each in inside.items()})
        feeds = _feeds(filled, inner)
        types |= _units_through_walls(filled, inside, feeds)
    result.types.known.update((end, found) for end, found in types.items() if end.box not in inner)
    for target in result.targets.values():
        if target in feeds:
            _connect(result, target, *_origins(target, feeds, inner, types))
    return result


def _boxes_and_junctions(outer: Netlist, inner: Mapping[str, Netlist]) -> Netlist:
    """The result without its wires. The box `b` inside `a` becomes `a.b`."""
    result = Netlist(outer.outer)
    exposed = {name: _exposed(outer.boxes[name], diagram) for name, diagram in inner.items()}
    for name, box in outer.boxes.items():
        if name not in inner:
            result.add(box)
            continue
        for part in inner[name].boxes.values():
            more = (state for owner, state in exposed[name].values() if owner == part.name)
            shared = tuple(dict.fromkeys([*part.shared, *more]))
            result.add(replace(part, name=f"{name}.{part.name}", shared=shared))
        for junction, ends in inner[name].junctions:
            result.join(f"{name}.{junction}", [f"{name}.{end}" for end in ends])
    renamed = {
        f"{name}.{state}": ".".join(filter(None, (name, *found)))
        for name, states in exposed.items()
        for state, found in states.items()
    }
    for junction, ends in outer.junctions:
        result.join(renamed.get(junction, junction), [renamed.get(end, end) for end in ends])
    return result


def _exposed(box: Box, inner: Netlist) -> dict[str, tuple[str, str]]:
    """For each state that a box shares, the box inside and its state, or no box and a junction's name."""
    junctions = [junction.name for junction in inner.junctions]
    found = {}
    for state in box.shared:
        owners = [name for name in inner.boxes if state.startswith(f"{name}.")]
        alike = [pair for end, pair in inner.shared.items() if end.endswith(f".{state}")]
        if state in junctions:
            found[state] = "", state
        elif owners:
            found[state] = owners[0], state.removeprefix(f"{owners[0]}.")
        elif len(alike) == 1:
            found[state] = alike[0]
        else:
            raise WiringError(
                f"the box {box.name} shares {state!r}, but the diagram put in it has no such junction. "
                f"It can share: {listing(dict.fromkeys([*junctions, *inner.shared]))}."
            )
    return found


def _seen_from_outside(end: End, box: str) -> End:
    """An end of the diagram in `box`, as the outer diagram names it.

    A port of a wall is a target on one side and a source on the other, and has one name on both.
    """
    if not box:
        return end
    return (
        End(f"{box}.{end.box}", end.port, end.is_source) if end.box else End(box, end.port, not end.is_source)
    )


def _feeds(outer: Filled, inner: Mapping[str, Netlist]) -> _Feeds:
    """The wires and constants of all the diagrams, and the defaults of the walls that have neither."""
    feeds: _Feeds = {}
    for name, diagram in (("", outer.typed), *inner.items()):
        for source, target, weight in diagram.wires:
            feed = feeds.setdefault(_seen_from_outside(target, name), [])
            feed.append((_seen_from_outside(source, name), weight))
        for target, constant in diagram.constants.items():
            feeds.setdefault(_seen_from_outside(target, name), []).append((constant, 1.0))
    for name, diagram in inner.items():
        for port in diagram.inputs:
            wall = End(name, port, False)
            feeds.setdefault(wall, [(outer.constants.get(wall), 1.0)])
        for port, declared in diagram.outputs.items():
            feeds.setdefault(End(name, port, True), [(declared.default, 1.0)])
    return feeds


def _wires(feeds: _Feeds) -> list[Wire]:
    return [
        Wire(source, target, weight)
        for target, feed in feeds.items()
        for source, weight in feed
        if isinstance(source, End)
    ]


def _types_through_walls(
    outside: Mapping[End, PortType], inner: Mapping[str, Netlist], feeds: _Feeds
) -> dict[End, PortType]:
    """Every port's type. Types pass through the walls, and stay on the ports beyond when those are gone."""
    types = Types()
    types.known.update(outside)
    for name, diagram in inner.items():
        for own_end, port_type in diagram.types.known.items():
            end = _seen_from_outside(own_end, name)
            outer_type = types.known.setdefault(end, port_type)
            if outer_type is not port_type and not fits(outer_type, port_type):
                raise WiringError(
                    f"{end} has the type ({outer_type}) outside its box, but ({port_type}) inside."
                )
    for source, target, _ in _wires(feeds):
        if not types.join(source, target):
            raise WiringError(
                f"cannot wire {source} ({types.known[source]}) to {target} ({types.known[target]})."
            )
    return types.known


def _units_through_walls(outer: Filled, inner: Mapping[str, Filled], feeds: _Feeds) -> dict[End, PortType]:
    """The same with final units. A port that has none in its own diagram takes that of its wall."""
    types = Types()
    for name, filled in inner.items():
        types.known.update((_seen_from_outside(end, name), found) for end, found in filled.types.items())
    types.known.update(outer.types)
    return types.with_units(_wires(feeds))


class _Path(NamedTuple):
    """A path of wires that is being followed back from a target.

    Attributes:
        origin: How far back it has come.
        weight: The product of its wires' weights.
        scale: The product of the factors by which they convert units.
        ports: The ports that it has passed.
    """

    origin: _Origin
    weight: float = 1.0
    scale: float = 1.0
    ports: tuple[End, ...] = ()


def _origins(
    target: End, feeds: _Feeds, opened: Container[str], types: Mapping[End, PortType]
) -> tuple[list[_Path], float]:
    """The paths to a target from beyond the walls, and the sum of the offsets of their conversions."""
    found = []
    offset = 0.0
    waiting = [_Path(target)]
    while waiting:
        path = waiting.pop()
        end = path.origin
        if not isinstance(end, End) or (path.ports and end.box not in opened):
            found.append(path)
            continue
        if end in path.ports:
            loop = listing(path.ports[path.ports.index(end) :])
            raise WiringError(f"these ports feed each other through wires alone: {loop}.")
        for source, weight in reversed(feeds.get(end, ())):
            step = conversion_between(types.get(source) if isinstance(source, End) else None, types.get(end))
            offset += path.weight * path.scale * weight * step.offset
            waiting.append(_Path(source, path.weight * weight, path.scale * step.scale, (*path.ports, end)))
    return found, offset


def _connect(diagram: Netlist, target: End, paths: list[_Path], offset: float) -> None:
    """Add a wire for each path from a port, and a constant for those from defaults."""
    if any(path.origin is None for path in paths):
        is_simply_open = len(paths) == 1 and paths[0].weight == 1
        if not is_simply_open or diagram.port(target).default is not None:
            raise WiringError(
                f"{target} is fed through a port of an opened box that has no wire, and opening the box "
                "would hide that. Wire the port first, or give it a default."
            )
        return
    for origin, weight, scale, _ in paths:
        if isinstance(origin, End):
            diagram.connect(origin, target, weight)
            # The new wire converts by itself, so only the rest of the offset is left to add.
            offset -= weight * conversion_between(diagram.type(origin), diagram.type(target)).offset
        elif origin is not None:
            _add_constant(diagram, target, origin, weight * scale)
    if abs(offset) > ROUNDING:
        _add_constant(diagram, target, offset, 1.0)


def _add_constant(diagram: Netlist, target: End, added: Signal, weight: float) -> None:
    """Add weight · `added` to a target's constant. A number is added to each element of a vector."""
    present = diagram.constants.get(target, 0.0)
    if not isinstance(present, tuple) and not isinstance(added, tuple):
        diagram.constants[target] = present + weight * added
        return
    length = max(len(each) for each in (present, added) if isinstance(each, tuple))
    ours, theirs = (each if isinstance(each, tuple) else (each,) * length for each in (present, added))
    if len(ours) != len(theirs):
        raise WiringError(f"defaults of {len(ours)} and {len(theirs)} numbers cannot be added at {target}.")
    diagram.constants[target] = tuple(x + weight * y for x, y in zip(ours, theirs, strict=True))
