"""The plain data that a diagram is made of."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from wiring.ports import Ports, as_ports


@dataclass(frozen=True)
class Box:
    """A place for a machine. After `substitute`, a dotted name says which box it came out of."""

    name: str
    inputs: Ports
    outputs: Ports

    def __reduce__(self) -> tuple[Any, ...]:
        return make_box, (self.name, dict(self.inputs), dict(self.outputs))


def make_box(name: str, inputs: Any, outputs: Any) -> Box:
    owner = name or "the diagram"
    return Box(name, as_ports(inputs, f"the inputs of {owner}"), as_ports(outputs, f"the outputs of {owner}"))


class End(NamedTuple):
    """One end of a wire; `box` is empty for the diagram's own port.

    Wires leave box outputs and diagram inputs (sources), and reach box inputs and diagram outputs.
    """

    box: str
    port: str
    is_source: bool

    def __str__(self) -> str:
        return f"{self.box}.{self.port}" if self.box else self.port


class Wire(NamedTuple):
    """Adds `weight` times the source's signal to the target."""

    source: End
    target: End
    weight: float
