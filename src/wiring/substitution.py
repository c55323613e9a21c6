"""Opening boxes: the composition of diagrams."""

from collections.abc import Container, Mapping
from dataclasses import replace

from wiring.diagram import Diagram
from wiring.errors import WiringError, listing
from wiring.filling import fill
from wiring.inference import Types
from wiring.parts import End
from wiring.ports import PortType, Signal

_Feed = list[tuple[End | Signal | None, float]]


def substitute(outer: Diagram, inner: Mapping[str, Diagram]) -> Diagram:
    """Each path of wires through the walls of the opened boxes becomes one wire; its weights multiply."""
    if not isinstance(inner, Mapping):
        raise WiringError(f"substitute takes a dict of box name to Diagram, not {inner!r}.")
    for name, diagram in inner.items():
        if not isinstance(diagram, Diagram):
            raise WiringError(f"only a Diagram can be substituted for {name!r}, not {diagram!r}.")
    filled = fill(outer, inner)
    result = Diagram(outer.inputs, outer.outputs)
    for name, box in outer.boxes.items():
        if name not in inner:
            result._add(box)
            continue
        for part in inner[name].boxes.values():
            result._add(replace(part, name=f"{name}.{part.name}"))

    # A port in an opened wall is a junction: the target on one side is the source on the other.
    feeds: dict[End, _Feed] = {}
    for name, diagram in (("", outer), *inner.items()):
        for source, target, weight in diagram.wires:
            feeds.setdefault(_moved(target, name), []).append((_moved(source, name), weight))
        for target, constant in diagram._constants.items():
            feeds.setdefault(_moved(target, name), []).append((constant, 1.0))
    for name, diagram in inner.items():
        for port in diagram.inputs:
            wall = End(name, port, False)
            feeds.setdefault(wall, [(filled.constants.get(wall), 1.0)])
        for port, declared in diagram.outputs.items():
            feeds.setdefault(End(name, port, True), [(declared.default, 1.0)])

    _carry_types(result, filled.types, inner, feeds)
    for target in result._targets.values():
        if target in feeds:
            _feed(result, target, _origins(target, feeds, inner))
    return result


def _origins(target: End, feeds: Mapping[End, _Feed], opened: Container[str]) -> _Feed:
    """What reaches a target from beyond the junctions, with the product of the weights on the way."""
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
    result: Diagram, outside: Mapping[End, PortType], inner: Mapping[str, Diagram], feeds: Mapping[End, _Feed]
) -> None:
    """Types pass through the opened walls, and stay on the ports beyond when the walls are gone."""
    types = Types()
    types.known.update(outside)
    for name, diagram in inner.items():
        for end, port_type in diagram._types.known.items():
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
    result._types.known.update((end, found) for end, found in types.known.items() if end.box not in inner)


def _moved(end: End, box: str) -> End:
    """An end of the diagram in `box`, as the outer diagram names it."""
    if not box:
        return end
    return End(f"{box}.{end.box}", *end[1:]) if end.box else End(box, end.port, not end.is_source)


def _feed(diagram: Diagram, target: End, origins: _Feed) -> None:
    missing = [origin is None for origin, _ in origins]
    if any(missing) and (origins != [(None, 1.0)] or diagram._port(target).default is not None):
        raise WiringError(
            f"{target} is fed through a port of an opened box that has no wire, and opening the box would "
            "hide that. Wire the port first, or give it a default."
        )
    for origin, weight in origins:
        if isinstance(origin, End):
            diagram._connect(origin, target, weight)
        elif origin is not None:
            diagram._constants[target] = _plus(diagram._constants.get(target, 0.0), weight, origin, target)


def _plus(a: Signal, weight: float, b: Signal, target: End) -> Signal:
    if isinstance(a, tuple):
        if isinstance(b, tuple):
            if len(a) != len(b):
                raise WiringError(f"defaults of {len(a)} and {len(b)} numbers cannot be added at {target}.")
            return tuple(x + weight * y for x, y in zip(a, b, strict=True))
        return tuple(x + weight * b for x in a)
    return tuple(a + weight * y for y in b) if isinstance(b, tuple) else a + weight * b
