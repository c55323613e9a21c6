"""The plain data that a diagram is made of."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from wiring.errors import WiringError, check_name
from wiring.ports import Ports, PortsLike, as_ports


@dataclass(frozen=True)
class Box:
    """A place for a machine.

    Attributes:
        name: Its name. After `substitute`, a dotted name says which box it came out of. The box whose ports
            are the diagram's own has the empty name.
        inputs: Its input ports, by name.
        outputs: Its output ports, by name.
        shared: The states that it exposes to junctions.
    """

    name: str
    inputs: Ports
    outputs: Ports
    shared: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[Callable[..., "Box"], tuple[str, Ports, Ports, tuple[str, ...]]]:
        return make_box, (self.name, dict(self.inputs), dict(self.outputs), self.shared)


def make_box(name: str, inputs: PortsLike, outputs: PortsLike, shared: Iterable[str] = ()) -> Box:
    """A box from ports and shared states as a user gives them."""
    owner = name or "the diagram"
    return Box(
        name,
        as_ports(inputs, f"the inputs of {owner}"),
        as_ports(outputs, f"the outputs of {owner}"),
        _as_states(shared, owner),
    )


def _as_states(shared: Iterable[str], owner: str) -> tuple[str, ...]:
    if type(shared) in (tuple, list) and not shared:
        return ()
    if isinstance(shared, str) or not isinstance(shared, Iterable):
        hint = f" For one state, write [{shared!r}]." if isinstance(shared, str) else ""
        raise WiringError(f"the shared states of {owner} must be a list of names, not {shared!r}.{hint}")
    paths = tuple(shared)
    for path in paths:
        # A state of a composite has a dotted path.
        for part in path.split(".") if isinstance(path, str) else [path]:
            check_name(part, "a shared state")
    return tuple(dict.fromkeys(paths))


class End(NamedTuple):
    """One end of a wire.

    Attributes:
        box: The box's name, which is empty for a port of the diagram itself.
        port: The port's name.
        is_source: True for a box's output or the diagram's input, where wires start. False for a box's input
            or the diagram's output, the targets where they end.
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


class Junction(NamedTuple):
    """Makes its ends one state, called `name`. An end is a box's shared state, or an earlier junction."""

    name: str
    ends: tuple[str, ...]
