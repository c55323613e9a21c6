"""Ports, and the types that say what a wire carries."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache
from math import isnan
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, TypeAlias

from wiring.errors import WiringError, check_name

# What a wire carries at one instant: a number, or a vector of them.
Signal: TypeAlias = float | tuple[float, ...]

# Each number on a wire becomes several nodes of a graph, and a longer vector would take gigabytes.
_LARGEST_SIZE = 5_000_000


@dataclass(frozen=True, eq=False, repr=False)
class PortType:
    """What a wire carries. Two types fit if they have the same name and size, and units that convert.

    Attributes:
        name: What the signal is, such as "people" or "biting rate".
        unit: Its unit, such as "1/day". A port without one takes the unit of what feeds it.
        size: The length of the signal, if it is a vector.
        additive: True if it adds over subpopulations, as people and births a day do. False if it does not,
            as for a prevalence or a rate for each person. It takes no part in equality.
    """

    name: str
    unit: str | None = None
    size: int | None = None
    _: KW_ONLY
    additive: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise WiringError(f"a port type needs a name, not {self.name!r}.")
        if not isinstance(self.unit, str | None):
            hint = f" For a vector, write size={self.unit}." if isinstance(self.unit, Integral) else ""
            raise WiringError(f"the unit of {self.name!r} must be text, not {self.unit!r}.{hint}")
        if self.additive not in (None, True, False):
            raise WiringError(f"additive must be True or False for {self.name!r}, not {self.additive!r}.")
        if self.size is None:
            return
        if not (isinstance(self.size, Integral) and self.size >= 1):
            raise WiringError(f"the size of {self.name!r} must be a whole number from 1, not {self.size!r}.")
        if self.size > _LARGEST_SIZE:
            raise WiringError(
                f"the size of {self.name!r} is {self.size:,}, but a wire carries at most {_LARGEST_SIZE:,} "
                "numbers. The size is the length of the vector, not the size of a population."
            )

    @property
    def written_unit(self) -> str | None:
        """The unit that is printed after the name, and that equality compares."""
        return self.unit

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PortType):
            return NotImplemented
        return (self.name, self.written_unit, self.size) == (other.name, other.written_unit, other.size)

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        unit = self.written_unit
        shown_unit = f", {unit}" if unit and unit != self.name else ""
        return self.name + shown_unit + (f", size {self.size}" if self.size else "")

    def __repr__(self) -> str:
        additive = "" if self.additive is None else f", additive={self.additive}"
        return f"PortType(name={self.name!r}, unit={self.unit!r}, size={self.size!r}{additive})"


class UnitInName(PortType):
    """A type whose name already says its unit, as "people a day" does.

    Wires and `check_units` use its `unit`, but it prints as, and equals, the type of that name without one.
    The library's counts are of this kind, so that `ports.People == PortType("people")`.
    """

    @property
    def written_unit(self) -> None:
        return None


@dataclass(frozen=True)
class Port:
    """One input or output of a box.

    Attributes:
        type: What it carries. A port without a type takes that of whatever it is wired to.
        default: The number, or list of numbers, that it takes when no wire reaches it.
        symbol: How it prints in equations and flow charts, in LaTeX. It takes no part in equality.
        doc: One line that says what it is. It takes no part in equality.
        role: For an output, `"main"` if the explorer should plot it at first, or `"cases"` if it is also the
            rate whose total is the model's count of cases. It takes no part in equality.
    """

    type: PortType | None = None
    default: Any = None
    _: KW_ONLY
    symbol: str | None = field(default=None, compare=False)
    doc: str | None = field(default=None, compare=False)
    role: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.type, PortType | None):
            raise WiringError(f"a port's type must be a PortType, not {self.type!r}.{_hint(self.type)}")
        for what, text in (("symbol", self.symbol), ("doc", self.doc)):
            if not isinstance(text, str | None):
                raise WiringError(f"a port's {what} must be text, not {text!r}.")
        if self.role not in (None, "main", "cases"):
            raise WiringError(f"a port's role must be 'main' or 'cases', not {self.role!r}.")
        if self.default is None:
            return
        default = _as_signal(self.default)
        if isinstance(default, tuple) and self.type and self.type.size != len(default):
            raise WiringError(f"a default of {len(default)} numbers does not fit the type ({self.type}).")
        object.__setattr__(self, "default", default)

    def __hash__(self) -> int:
        return hash((self.type and self.type.name, self.default))

    def __repr__(self) -> str:
        texts = (("symbol", self.symbol), ("doc", self.doc), ("role", self.role))
        described = "".join(f", {what}={text!r}" for what, text in texts if text is not None)
        return f"Port(type={self.type!r}, default={self.default!r}{described})"


def _as_signal(given: Any) -> Signal:
    is_vector = getattr(given, "ndim", None) == 1 or isinstance(given, list | tuple)
    try:
        numbers = tuple(map(float, given if is_vector else [given]))
    except (TypeError, ValueError):
        numbers = ()
    if not numbers or isinstance(given, str) or any(map(isnan, numbers)):
        raise WiringError(f"a port's default must be a number or a list of them, not {given!r}.")
    return numbers if is_vector else numbers[0]


Ports: TypeAlias = Mapping[str, Port]
PortsLike: TypeAlias = Iterable[str] | Mapping[str, PortType | Port | None]


def ports_key(ports: Mapping[str, PortType | Port | None]) -> Hashable:
    """All that these ports say, as a cache's key. Equality will not do, as it leaves out some attributes."""
    return tuple([(name, _port_key(port)) for name, port in ports.items()])


def _port_key(port: PortType | Port | None) -> Hashable:
    if isinstance(port, Port):
        return _port_key(port.type), port.default, port.symbol, port.doc, port.role
    if isinstance(port, PortType):
        return type(port).__name__, port.name, port.unit, port.size, port.additive
    return port


def as_ports(given: PortsLike, what: str) -> Ports:
    """Read-only ports from a list of names, or from a dict of types or ports. `what` is for messages."""
    if isinstance(given, dict | MappingProxyType):
        try:
            return _shared_ports(ports_key(given), tuple(given.items()))
        except (TypeError, WiringError):
            pass
    return _checked_ports(given, what)


@lru_cache
def _shared_ports(key: Hashable, ports: Sequence[tuple[str, PortType | Port | None]]) -> Ports:
    """The many boxes of a large model mostly have the same ports, which are checked and stored once."""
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
        if not isinstance(port, Port | PortType | None):
            raise WiringError(
                f"{name!r} among {what} must be a PortType or a Port, not {port!r}.{_hint(port)}"
            )
        ports[name] = port if isinstance(port, Port) else Port(port)
    return MappingProxyType(ports)


def _hint(given: object) -> str:
    """What to write in place of a bare name or number that stands for a port."""
    if isinstance(given, str):
        return f" Write PortType({given!r})."
    return f" For a default, write Port(default={given})." if isinstance(given, Real) else ""
