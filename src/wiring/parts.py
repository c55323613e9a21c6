"""The plain data that a diagram is made of."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from wiring.errors import WiringError, check_name
from wiring.ports import Ports, as_ports


@dataclass(frozen=True)
class Box:
    """A place for a machine. After `substitute`, a dotted name says which box it came out of."""

    name: str
    inputs: Ports
    outputs: Ports
    shared: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return make_box, (self.name, dict(self.inputs), dict(self.outputs), self.shared)


def make_box(name: str, inputs: Any, outputs: Any, shared: Any = ()) -> Box:
    owner = name or "the diagram"
    ins, outs = as_ports(inputs, f"the inputs of {owner}"), as_ports(outputs, f"the outputs of {owner}")
    return Box(name, ins, outs, _as_states(shared, owner))


def _as_states(shared: Any, owner: str) -> tuple[str, ...]:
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


class Junction(NamedTuple):
    """Makes its ends one state, called `name`. An end is a box's shared state, or an earlier junction."""

    name: str
    ends: tuple[str, ...]
