"""A wiring diagram: boxes with ports, weighted wires between them, and junctions between their states."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, TypeAlias

from wiring.catlab import read_netlist, write_netlist
from wiring.collector import collector_paused
from wiring.errors import WiringError, check_name, listing
from wiring.netlist import Netlist
from wiring.parts import Box, End, Junction, Wire, make_box
from wiring.ports import Ports, PortsLike
from wiring.substitution import substitute

if TYPE_CHECKING:
    import graphviz
    import networkx

# A wire as a user gives it: `(source, target)` or `(source, target, weight)`.
WireLike: TypeAlias = Sequence[str | float]


class Diagram:
    """Which box feeds which. An output may feed many inputs; wires that meet add, each times its weight.

    ```python
    loop = Diagram(outputs=["x"])
    loop.add_box("tank", inputs=["inflow"], outputs=["level"])
    loop.add_wires([("tank.level", "tank.inflow", -0.5), ("tank.level", "x")])
    ```
    """

    # The record that drawing and filling work on. It is not for users: its form may change in any release.
    netlist: Netlist

    def __init__(self, inputs: PortsLike = (), outputs: PortsLike = ()) -> None:
        self.netlist = Netlist(make_box("", inputs, outputs))

    @property
    def inputs(self) -> Ports:
        """The diagram's own inputs."""
        return self.netlist.outer.inputs

    @property
    def outputs(self) -> Ports:
        """The diagram's own outputs."""
        return self.netlist.outer.outputs

    @property
    def boxes(self) -> Mapping[str, Box]:
        """The boxes by name, each with its `inputs`, `outputs` and `shared`, in the order of adding."""
        return MappingProxyType(self.netlist.boxes)

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The wires, each with a `source`, a `target` and a `weight`."""
        return tuple(self.netlist.wires)

    @property
    def junctions(self) -> tuple[Junction, ...]:
        """The junctions, each with a `name` and its `ends`."""
        return tuple(self.netlist.junctions)

    def add_box(
        self, name: str, inputs: PortsLike = (), outputs: PortsLike = (), shared: Iterable[str] = ()
    ) -> None:
        """Add a box. Ports are a list of names (untyped), or a dict of name to `PortType` or `Port`.

        `shared` lists the states that the box exposes to junctions.
        """
        self.netlist.add(make_box(check_name(name, "a box"), inputs, outputs, shared))

    def add_wire(self, source: str, target: str, weight: float = 1.0) -> None:
        """Wire `"box.output"` to `"box.input"`. A bare name is the diagram's own port.

        If the two ports' units differ, the wire converts between them.
        """
        self._add_wire(source, target, weight)

    def _add_wire(self, source: str, target: str, weight: float = 1.0) -> None:
        netlist = self.netlist
        ends = netlist.end(source, True), netlist.end(target, False)
        if ends in netlist.autowired:
            warnings.warn(
                f"autowire has already wired {source} to {target}. Wires that meet add, so the signal now "
                "arrives twice. Leave this wire out, or add it before autowire.",
                stacklevel=3,
            )
        netlist.connect(*ends, weight)

    def add_wires(self, wires: Iterable[WireLike]) -> None:
        """Add `(source, target)` pairs or `(source, target, weight)` triples: all of them, or none."""
        count = len(self.netlist.wires)
        typed = len(self.netlist.types.known)
        try:
            with collector_paused():
                wires = list(wires)
                if self.netlist.connect_plain(wires):
                    return
                for wire in wires:
                    if not isinstance(wire, (tuple, list)) or len(wire) not in (2, 3):
                        raise WiringError(
                            f"a wire is (source, target) or (source, target, weight), not {wire!r}. "
                            'add_wires takes a list of them, as in [("a.y", "b.x")].'
                        )
                    self._add_wire(*wire)
        except BaseException:
            del self.netlist.wires[count:]
            self.netlist.types.rewind(typed, self.netlist.wires)
            raise

    def add_link(self, one: str, other: str, weight: float = 1.0) -> None:
        """Wire two boxes both ways, as `add_link("a.east", "b.west")`. Each end is an input and an output."""
        netlist = self.netlist
        for end in (one, other):
            if isinstance(end, str) and (end in netlist.sources) != (end in netlist.targets):
                raise WiringError(
                    f"a link runs both ways, so {end} must be both an input and an output. "
                    "For one way, use add_wire."
                )
        self.add_wires([(one, other, weight), (other, one, weight)][: 1 if one == other else 2])

    def add_junction(self, name: str, ends: Iterable[str]) -> None:
        """Make shared states, such as `["a.S", "b.S"]`, one state called `name`. Their rates add.

        `name` may be one of the ends; the state then keeps that path and its place.
        """
        listed = () if isinstance(ends, str) or not isinstance(ends, Iterable) else tuple(ends)
        if not listed or not all(isinstance(end, str) for end in listed):
            raise WiringError(
                f'the ends of the junction {name} are a list such as ["a.S", "b.S"], not {ends!r}.'
            )
        self.netlist.check(Junction(name, listed))
        self.netlist.join(name, listed)

    def autowire(self) -> None:
        """Wire each open input to the one output that has its name and a fitting type.

        An output of an equal type is preferred to one whose unit must be converted. The diagram's own ports
        take part. A box is not wired to itself, nor the diagram's input to its output. An input that several
        outputs fit is refused. One that nothing fits stays open, with a warning if an output has its name.
        """
        netlist = self.netlist
        pairs: list[tuple[End, End]] = []
        for target, fitting, namesakes in netlist.namesakes():
            if len(fitting) > 1:
                raise WiringError(
                    f"{target} could be fed by {listing(fitting)}. Wire it with add_wire first."
                )
            if namesakes and not fitting:
                found = listing(f"{source} ({netlist.type(source)})" for source in namesakes)
                warnings.warn(
                    f"{target} ({netlist.type(target)}) is left open, because its type does not fit {found}. "
                    "To join them, give them one type with with_ports; if they are unrelated, rename one.",
                    stacklevel=2,
                )
            pairs += [(source, target) for source in fitting]
        self.add_wires([(str(source), str(target)) for source, target in pairs])
        netlist.autowired.update(pairs)

    def substitute(self, diagrams: Mapping[str, Diagram]) -> Diagram:
        """A new diagram with these boxes opened up; box `b` inside `a` becomes `a.b`."""
        if not isinstance(diagrams, Mapping):
            raise WiringError(f"substitute takes a dict of box name to Diagram, not {diagrams!r}.")
        for name, diagram in diagrams.items():
            if not isinstance(diagram, Diagram):
                raise WiringError(f"only a Diagram can be substituted for {name!r}, not {diagram!r}.")
        return _holding(substitute(self.netlist, {name: inner.netlist for name, inner in diagrams.items()}))

    def copy(self) -> Diagram:
        """An equal diagram that can be changed on its own."""
        return _holding(self.netlist.copy())

    __copy__ = copy

    def to_networkx(self) -> networkx.MultiDiGraph:
        """A node for each box and an edge for each wire, with `source`, `target`, `weight` and `type`.

        The diagram's own ports are the nodes `("input", name)` and `("output", name)`. A junction is the
        node `("junction", name)`, with an edge from each box that meets it.
        """
        import networkx

        graph = networkx.MultiDiGraph()
        for box in self.netlist.boxes.values():
            graph.add_node(box.name, inputs=dict(box.inputs), outputs=dict(box.outputs))
        graph.add_nodes_from([("input", name) for name in self.inputs])
        graph.add_nodes_from([("output", name) for name in self.outputs])
        for source, target, weight in self.netlist.wires:
            tail, head = source.box or ("input", source.port), target.box or ("output", target.port)
            carried = self.netlist.types.known.get(source)
            graph.add_edge(tail, head, source=source.port, target=target.port, weight=weight, type=carried)
        shared = self.netlist.shared
        for name, ends in self.junctions:
            for end in ends:
                tail, state = shared.get(end, (("junction", end), end))
                graph.add_edge(tail, ("junction", name), source=state, target=name, weight=1.0, type=None)
        return graph

    def to_catlab(self, path: str | PathLike[str]) -> None:
        """Write Catlab's JSON. A port is written as its type's name, or if untyped as its own."""
        write_netlist(self.netlist, Path(path).expanduser())

    def to_graphviz(self) -> graphviz.Digraph:
        """The picture, as a Graphviz graph."""
        from wiring.drawing import to_graphviz

        return to_graphviz(self.netlist)

    def draw(self, path: str | PathLike[str]) -> None:
        """Write the picture as SVG, PNG or PDF, by the path's ending."""
        from wiring.drawing import draw

        draw(self.netlist, path)

    def _repr_svg_(self) -> str:
        from wiring.drawing import to_svg

        return to_svg(self.netlist)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Diagram):
            return NotImplemented
        ours, theirs = self.netlist, other.netlist
        return (
            (ours.outer, ours.boxes, ours.constants) == (theirs.outer, theirs.boxes, theirs.constants)
            and (ours.wires == theirs.wires or Counter(ours.wires) == Counter(theirs.wires))
            and (
                ours.junctions == theirs.junctions
                or _unordered(ours.junctions) == _unordered(theirs.junctions)
            )
        )

    def __repr__(self) -> str:
        netlist = self.netlist
        boxes = f"{_counted(len(netlist.boxes), 'box', 'boxes')} ({listing(netlist.boxes, 6)})"
        parts = [boxes, _counted(len(netlist.wires), "wire", "wires")]
        if netlist.junctions:
            parts.append(_counted(len(netlist.junctions), "junction", "junctions"))
        return f"<Diagram of {', '.join(parts)}>"


def read_catlab(path: str | PathLike[str]) -> Diagram:
    """The directed wiring diagram in a JSON file of Catlab, the library under AlgebraicDynamics.jl.

    Ports are named after their types. A repeated name of a box or port becomes `name_2`, `name_3` and so on.
    """
    return _holding(read_netlist(Path(path).expanduser()))


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _unordered(junctions: Iterable[Junction]) -> set[tuple[str, frozenset[str]]]:
    return {(name, frozenset(ends)) for name, ends in junctions}


def _holding(netlist: Netlist) -> Diagram:
    diagram = Diagram.__new__(Diagram)
    diagram.netlist = netlist
    return diagram
