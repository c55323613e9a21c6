"""Opening boxes: the composition of diagrams."""

from collections.abc import Container, Mapping
from dataclasses import replace

from wiring.errors import WiringError, listing
from wiring.filling import fill
from wiring.inference import Types
from wiring.netlist import Netlist
from wiring.parts import Box, End
from wiring.ports import PortType, Signal

_Feed = list[tuple[End | Signal | None, float]]


def substitute(outer: Netlist, inner: Mapping[str, Netlist]) -> Netlist:
    """Each path of wires through the walls of the opened boxes becomes one wire; its weights multiply."""
    filled = fill(outer, inner)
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

    # In an opened wall, the target on one side is the source on the other.
    feeds: dict[End, _Feed] = {}
    for name, diagram in (("", outer), *inner.items()):
        for source, target, weight in diagram.wires:
            feeds.setdefault(_moved(target, name), []).append((_moved(source, name), weight))
        for target, constant in diagram.constants.items():
            feeds.setdefault(_moved(target, name), []).append((constant, 1.0))
    for name, diagram in inner.items():
        for port in diagram.inputs:
            wall = End(name, port, False)
            feeds.setdefault(wall, [(filled.constants.get(wall), 1.0)])
        for port, declared in diagram.outputs.items():
            feeds.setdefault(End(name, port, True), [(declared.default, 1.0)])

    _carry_types(result, filled.types, inner, feeds)
    for target in result.targets.values():
        if target in feeds:
            _feed(result, target, _origins(target, feeds, inner))
    return result


def _exposed(box: Box, inner: Netlist) -> dict[str, tuple[str, str]]:
    """For each state that a box shares, the box inside and its state, or no box and a junction's name."""
    junctions, found = [junction.name for junction in inner.junctions], {}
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


def _origins(target: End, feeds: Mapping[End, _Feed], opened: Container[str]) -> _Feed:
    """What reaches a target from beyond the opened walls, with the product of the weights on the way."""
    found: _Feed = []
    waiting: list[tuple[End | Signal | None, float, tuple[End, ...]]] = [(target, 1.0, ())]
    while waiting:
        end, weight, path = waiting.pop()
        if not isinstance(end, End) or (path and end.box not in opened):
            found.append((end, weight))
        elif end in path:
            loop = listing(path[path.index(end) :])
            raise WiringError(f"these ports feed each other through wires alone: {loop}.")
        else:
            path = (*path, end)
            waiting += [(source, weight * w, path) for source, w in reversed(feeds.get(end, ()))]
    return found


def _carry_types(
    result: Netlist, outside: Mapping[End, PortType], inner: Mapping[str, Netlist], feeds: Mapping[End, _Feed]
) -> None:
    """Types pass through the opened walls, and stay on the ports beyond when the walls are gone."""
    types = Types()
    types.known.update(outside)
    for name, diagram in inner.items():
        for end, port_type in diagram.types.known.items():
            end = _moved(end, name)
            outer_type = types.known.setdefault(end, port_type)
            if outer_type is not port_type and outer_type != port_type:
                raise WiringError(
                    f"{end} has the type ({outer_type}) outside its box, but ({port_type}) inside."
                )
    for target, feed in feeds.items():
        for source, _ in feed:
            if isinstance(source, End) and not types.join(source, target):
                raise WiringError(
                    f"cannot wire {source} ({types.known[source]}) to {target} ({types.known[target]})."
                )
    result.types.known.update((end, found) for end, found in types.known.items() if end.box not in inner)


def _moved(end: End, box: str) -> End:
    """An end of the diagram in `box`, as the outer diagram names it."""
    if not box:
        return end
    return End(f"{box}.{end.box}", *end[1:]) if end.box else End(box, end.port, not end.is_source)


def _feed(diagram: Netlist, target: End, origins: _Feed) -> None:
    missing = [origin is None for origin, _ in origins]
    if any(missing) and (origins != [(None, 1.0)] or diagram.port(target).default is not None):
        raise WiringError(
            f"{target} is fed through a port of an opened box that has no wire, and opening the box would "
            "hide that. Wire the port first, or give it a default."
        )
    for origin, weight in origins:
        if isinstance(origin, End):
            diagram.connect(origin, target, weight)
        elif origin is not None:
            diagram.constants[target] = _plus(diagram.constants.get(target, 0.0), weight, origin, target)


def _plus(a: Signal, weight: float, b: Signal, target: End) -> Signal:
    if isinstance(a, tuple):
        if isinstance(b, tuple):
            if len(a) != len(b):
                raise WiringError(f"defaults of {len(a)} and {len(b)} numbers cannot be added at {target}.")
            return tuple(x + weight * y for x, y in zip(a, b, strict=True))
        return tuple(x + weight * b for x in a)
    return tuple(a + weight * y for y in b) if isinstance(b, tuple) else a + weight * b
