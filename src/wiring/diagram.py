"""A wiring diagram: boxes with ports, and weighted wires between them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import isfinite, nan
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from wiring.collector import collector_paused
from wiring.errors import WiringError, check_name, listing, suggestion
from wiring.inference import Types
from wiring.parts import Box, End, Wire, make_box
from wiring.ports import Port, Ports, PortsLike, PortType, Signal

if TYPE_CHECKING:
    import graphviz
    import networkx

_NOT_WEIGHTS = (str, bytes, complex)


class Diagram:
    """Who talks to whom. An output may feed many inputs; wires that meet add, each times its weight.

    ```python
    loop = Diagram(outputs=["x"])
    loop.add_box("tank", inputs=["inflow"], outputs=["level"])
    loop.add_wires([("tank.level", "tank.inflow", -0.5), ("tank.level", "x")])
    ```
    """

    def __init__(self, inputs: PortsLike = (), outputs: PortsLike = ()) -> None:
        self._outer = make_box("", inputs, outputs)
        self._boxes: dict[str, Box] = {}
        self._opened: set[str] = set()
        self._wires: list[Wire] = []
        self._constants: dict[End, Signal] = {}
        self._types = Types()
        self._sources: dict[str, End] = {}
        self._targets: dict[str, End] = {}
        self._register(self._outer)

    @property
    def inputs(self) -> Ports:
        """The diagram's own inputs."""
        return self._outer.inputs

    @property
    def outputs(self) -> Ports:
        """The diagram's own outputs."""
        return self._outer.outputs

    @property
    def boxes(self) -> Mapping[str, Box]:
        """The boxes by name, each with its `inputs` and `outputs`, in the order in which they were added."""
        return MappingProxyType(self._boxes)

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The wires, each with a `source`, a `target` and a `weight`."""
        return tuple(self._wires)

    def add_box(self, name: str, inputs: PortsLike = (), outputs: PortsLike = ()) -> None:
        """Add a box. Ports are a list of names (untyped), or a dict of name to `PortType` or `Port`."""
        self._add(make_box(check_name(name, "a box"), inputs, outputs))

    def add_wire(self, source: str, target: str, weight: float = 1.0) -> None:
        """Wire `"box.output"` to `"box.input"`. A bare name is the diagram's own port."""
        try:
            ends = self._sources[source], self._targets[target]
        except (KeyError, TypeError):
            ends = None
        self._connect(*ends or (self._end(source, True), self._end(target, False)), weight)

    def add_wires(self, wires: Iterable[Sequence[Any]]) -> None:
        """Add `(source, target)` pairs or `(source, target, weight)` triples: all of them, or none."""
        count, typed = len(self._wires), len(self._types.known)
        try:
            with collector_paused():
                for wire in wires:
                    if not isinstance(wire, (tuple, list)) or len(wire) not in (2, 3):
                        raise WiringError(
                            f"a wire is (source, target) or (source, target, weight), not {wire!r}. "
                            'add_wires takes a list of them, as in [("a.y", "b.x")].'
                        )
                    self.add_wire(*wire)
        except BaseException:
            del self._wires[count:]
            self._types.rewind(typed, self._wires)
            raise

    def autowire(self) -> None:
        """Wire each open input to the one output that has its name and a fitting type.

        The diagram's own ports take part. A box is not wired to itself, nor the diagram's input to its
        output. An input that nothing fits stays open; one that several outputs fit is refused.
        """
        by_name: dict[str, list[End]] = {}
        for source in self._sources.values():
            by_name.setdefault(source.port, []).append(source)
        wires = []
        for target in self._open_targets():
            wanted = self._types.known.get(target)
            fitting = [
                source
                for source in by_name.get(target.port, ())
                if source.box != target.box
                and (not wanted or self._types.known.get(source, wanted) == wanted)
            ]
            if len(fitting) > 1:
                raise WiringError(
                    f"{target} could be fed by {listing(fitting)}. Wire it with add_wire first."
                )
            wires += [(str(source), str(target)) for source in fitting]
        self.add_wires(wires)

    def substitute(self, diagrams: Mapping[str, Diagram]) -> Diagram:
        """A new diagram with these boxes opened up; box `b` inside `a` becomes `a.b`."""
        from wiring.substitution import substitute

        return substitute(self, diagrams)

    def copy(self) -> Diagram:
        """An equal diagram that can be changed on its own."""
        twin = Diagram.__new__(Diagram)
        twin.__dict__ = {k: v if k == "_outer" else v.copy() for k, v in self.__dict__.items()}
        return twin

    __copy__ = copy

    def to_networkx(self) -> networkx.MultiDiGraph:
        """A node for each box and an edge for each wire, with `source`, `target`, `weight` and `type`.

        The diagram's own ports are the nodes `("input", name)` and `("output", name)`.
        """
        import networkx

        graph = networkx.MultiDiGraph()
        for box in self._boxes.values():
            graph.add_node(box.name, inputs=dict(box.inputs), outputs=dict(box.outputs))
        graph.add_nodes_from([("input", name) for name in self.inputs])
        graph.add_nodes_from([("output", name) for name in self.outputs])
        for source, target, weight in self._wires:
            tail, head = source.box or ("input", source.port), target.box or ("output", target.port)
            carried = self._types.known.get(source)
            graph.add_edge(tail, head, source=source.port, target=target.port, weight=weight, type=carried)
        return graph

    def to_graphviz(self) -> graphviz.Digraph:
        """The picture, as a Graphviz graph."""
        from wiring.drawing import to_graphviz

        return to_graphviz(self)

    def draw(self, path: str | PathLike[str]) -> None:
        """Write the picture as SVG, PNG or PDF, by the path's ending."""
        from wiring.drawing import draw

        draw(self, path)

    def _repr_svg_(self) -> str:
        from wiring.drawing import to_svg

        return to_svg(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Diagram):
            return NotImplemented
        same_wires = self._wires == other._wires or Counter(self._wires) == Counter(other._wires)
        ours, theirs = ((d._outer, d._boxes, d._constants) for d in (self, other))
        return same_wires and ours == theirs

    def __repr__(self) -> str:
        boxes = f"{len(self._boxes):,} {'box' if len(self._boxes) == 1 else 'boxes'}"
        wires = f"{len(self._wires):,} {'wire' if len(self._wires) == 1 else 'wires'}"
        return f"<Diagram of {boxes} ({listing(self._boxes, 6)}), {wires}>"

    def _add(self, box: Box) -> None:
        if box.name in self._boxes or box.name in self._opened:
            raise WiringError(f"there is already a box called {box.name!r}. Give each box its own name.")
        self._boxes[box.name] = box
        if "." in box.name:
            self._opened.add(box.name.partition(".")[0])
        self._register(box)

    def _register(self, box: Box) -> None:
        prefix = box.name and f"{box.name}."
        for end, port in ends_of(box):
            (self._sources if end.is_source else self._targets)[prefix + end.port] = end
            if port.type:
                self._types.known[end] = port.type

    def _port(self, end: End) -> Port:
        box = self._boxes[end.box] if end.box else self._outer
        return (box.outputs if end.is_source == bool(end.box) else box.inputs)[end.port]

    def _type(self, end: End) -> PortType | None:
        return self._types.known.get(end)

    def _open_targets(self) -> list[End]:
        fed = {wire.target for wire in self._wires} | self._constants.keys()
        return [end for end in self._targets.values() if end not in fed]

    def _end(self, text: str, is_source: bool) -> End:
        ends, others = (self._sources, self._targets) if is_source else (self._targets, self._sources)
        if not isinstance(text, str):
            raise WiringError(f"the end of a wire is 'box.port' or a port of the diagram, not {text!r}.")
        if text in ends:
            return ends[text]
        if text in self._boxes and text not in others:
            ports = listing(name for name, end in ends.items() if end.box == text)
            side = "outputs" if is_source else "inputs"
            raise WiringError(f"{text} is a box, and a wire joins ports. Its {side} are: {ports}.")
        box = text.rpartition(".")[0]
        if box and box not in self._boxes:
            raise WiringError(f"there is no box {box!r} (in {text!r}). {suggestion(box, self._boxes)}")
        if text in others:
            raise WiringError(
                f"a wire cannot {'start' if is_source else 'end'} at {text}. Wires run from a box's output "
                "or the diagram's input, to a box's input or the diagram's output."
            )
        side = "output" if is_source == bool(box) else "input"
        near = suggestion(text, [name for name, end in ends.items() if not box or end.box == box])
        raise WiringError(f"{box or 'the diagram'} has no {side} for {text!r}. {near}")

    def _connect(self, source: End, target: End, weight: float) -> None:
        try:
            number = nan if isinstance(weight, _NOT_WEIGHTS) else float(weight)
        except (TypeError, ValueError, OverflowError):
            number = nan
        if not isfinite(number):
            raise WiringError(
                f"the weight from {source} to {target} must be a finite number, not {weight!r}. "
                "For a factor that is a parameter or that changes, multiply inside a box."
            )
        if not self._types.join(source, target):
            wanted = self._type(target)
            fitting = (end for end in self._sources.values() if self._type(end) == wanted)
            raise WiringError(
                f"cannot wire {source} ({self._type(source)}) to {target} ({wanted}).\n"
                f"  Outputs of that type: {listing(fitting)}"
            )
        self._wires.append(Wire(source, target, number))


def ends_of(box: Box) -> Iterator[tuple[End, Port]]:
    """Every port of a box. Seen from inside, the diagram's own inputs are sources."""
    inner = bool(box.name)
    for name, port in box.inputs.items():
        yield End(box.name, name, not inner), port
    for name, port in box.outputs.items():
        yield End(box.name, name, inner), port
