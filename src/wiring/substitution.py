"""Opening boxes: the composition of diagrams."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import zip_longest

from wiring.diagram import Diagram
from wiring.errors import WiringError, listing
from wiring.filling import fill
from wiring.parts import End
from wiring.ports import Signal

_Feed = list[tuple[End | Signal | None, float]]


def substitute(outer: Diagram, inner: Mapping[str, Diagram]) -> Diagram:
    """Each path of wires through the walls of the opened boxes becomes one wire; its weights multiply."""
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

    def origins(end: End, path: tuple[End, ...]) -> _Feed:
        if end in path:
            raise WiringError(f"these ports feed each other through wires alone: {listing(path[1:])}.")
        found: _Feed = []
        for source, weight in feeds.get(end, ()):
            if isinstance(source, End) and source.box in inner:
                found += [(origin, weight * w) for origin, w in origins(source, (*path, end))]
            else:
                found.append((source, weight))
        return found

    for target in list(result._targets.values()):
        _feed(result, target, origins(target, ()))
    for end, port_type in filled.types.items():
        if end.box not in inner and str(end) in (result._sources if end.is_source else result._targets):
            result._types.assign(end, result._type(end) or port_type)
    return result


def _moved(end: End, box: str) -> End:
    """An end of the diagram in `box`, as the outer diagram names it."""
    if not box:
        return end
    return end._replace(box=f"{box}.{end.box}") if end.box else End(box, end.port, not end.is_source)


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
            diagram._constants[target] = _plus(diagram._constants.get(target, 0.0), weight, origin)


def _plus(a: Signal, weight: float, b: Signal) -> Signal:
    if isinstance(a, tuple):
        if isinstance(b, tuple):
            return tuple(x + weight * y for x, y in zip_longest(a, b, fillvalue=0.0))
        return tuple(x + weight * b for x in a)
    return tuple(a + weight * y for y in b) if isinstance(b, tuple) else a + weight * b
