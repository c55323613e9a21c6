"""Ports, and the types that say what a wire carries."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from math import isnan
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, TypeAlias

from wiring.errors import WiringError, check_name

Signal: TypeAlias = float | tuple[float, ...]


@dataclass(frozen=True)
class PortType:
    """What a wire carries. Only ports of equal types can be wired; `size` makes the signal a vector."""

    name: str
    unit: str | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise WiringError(f"a port type needs a name, not {self.name!r}.")
        if self.size is not None and not (isinstance(self.size, Integral) and self.size >= 1):
            raise WiringError(f"the size of {self.name!r} must be a whole number from 1, not {self.size!r}.")

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        unit = f", {self.unit}" if self.unit and self.unit != self.name else ""
        return self.name + unit + (f", size {self.size}" if self.size else "")


@dataclass(frozen=True)
class Port:
    """A port's type, and the value that it takes when no wire reaches it."""

    type: PortType | None = None
    default: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.type, PortType | None):
            raise WiringError(f"a port's type must be a PortType, not {self.type!r}.{_meant(self.type)}")
        if self.default is None:
            return
        try:
            vector = getattr(self.default, "ndim", None) == 1 or isinstance(self.default, list | tuple)
            numbers = tuple(map(float, self.default if vector else [self.default]))
        except (TypeError, ValueError):
            numbers = ()
        if not numbers or isinstance(self.default, str) or any(map(isnan, numbers)):
            raise WiringError(f"a port's default must be a number or a list of them, not {self.default!r}.")
        if vector and self.type and self.type.size != len(numbers):
            raise WiringError(f"a default of {len(numbers)} numbers does not fit the type ({self.type}).")
        object.__setattr__(self, "default", numbers if vector else numbers[0])

    def __hash__(self) -> int:
        return hash((self.type and self.type.name, self.default))


Ports: TypeAlias = Mapping[str, Port]
PortsLike: TypeAlias = Iterable[str] | Mapping[str, PortType | Port | None]
_PORT_LIKE = Port | PortType | None
# The same `Port` for each box of many is quicker to make, and to compare.
_port_of = lru_cache(Port)


def as_ports(given: PortsLike, what: str) -> Ports:
    """Read-only ports from a list of names, or from a dict of types or ports."""
    if type(given) in (dict, MappingProxyType):
        try:
            return _known_ports(*given.items())  # type: ignore[union-attr]
        except (TypeError, WiringError):
            pass
    return _checked_ports(given, what)


@lru_cache
def _known_ports(*ports: tuple[str, Any]) -> Ports:
    """The many boxes of a large model mostly have the same."""
    return _checked_ports(dict(ports), "")


def _checked_ports(given: PortsLike, what: str) -> Ports:
    if isinstance(given, str | set) or not isinstance(given, Iterable):
        hint = f" For one port, write [{given!r}]." if isinstance(given, str) else ""
        if hasattr(given, "inputs") and hasattr(given, "outputs"):
            hint = " Give its .inputs and .outputs here, and fill the box afterwards."
        raise WiringError(f"{what} must be a list of names or a dict of port types, not {given!r}.{hint}")
    ports: dict[str, Port] = {}
    types = given if isinstance(given, Mapping) else {}
    for name in given:
        if check_name(name, "a port") in ports:
            raise WiringError(f"{name!r} is twice among {what}. Give each port its own name.")
        port = types.get(name)
        if not isinstance(port, _PORT_LIKE):
            raise WiringError(
                f"{name!r} among {what} must be a PortType or a Port, not {port!r}.{_meant(port)}"
            )
        ports[name] = port if isinstance(port, Port) else _port_of(port)
    return MappingProxyType(ports)


def _meant(given: object) -> str:
    """What to write in place of a bare name or number that stands for a port."""
    if isinstance(given, str):
        return f" Write PortType({given!r})."
    return f" For a default, write Port(default={given})." if isinstance(given, Real) else ""
