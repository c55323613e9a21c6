"""The syntax of a model: port types, boxes and wires. Nothing here knows of numerics.

`__all__` has the names that users get from `wiredyn`. The other names imported here, with those of
`wiring.drawing`, are what `machines`, `library` and `wiredyn` may build on. They import nothing else of
this package.
"""

from wiring.collector import collector_paused as collector_paused
from wiring.diagram import Diagram, read_catlab
from wiring.diagram import WireLike as WireLike
from wiring.errors import WiringError
from wiring.errors import check_name as check_name
from wiring.errors import listing as listing
from wiring.errors import suggestion as suggestion
from wiring.files import draft_of as draft_of
from wiring.files import replace_file as replace_file
from wiring.filling import Filled as Filled
from wiring.filling import fill as fill
from wiring.forks import ForkSafeLock as ForkSafeLock
from wiring.forks import cached_property as cached_property
from wiring.forks import hold_during_fork as hold_during_fork
from wiring.inference import Types as Types
from wiring.inference import fits as fits
from wiring.netlist import Netlist as Netlist
from wiring.netlist import ends_of as ends_of
from wiring.parts import Box as Box
from wiring.parts import End as End
from wiring.parts import Wire as Wire
from wiring.parts import make_box as make_box
from wiring.ports import Port, PortType
from wiring.ports import Ports as Ports
from wiring.ports import PortsLike as PortsLike
from wiring.ports import UnitInName as UnitInName
from wiring.ports import as_ports as as_ports
from wiring.ports import ports_key as ports_key
from wiring.units import SAME_UNIT as SAME_UNIT
from wiring.units import conversion as conversion
from wiring.units import in_base_units as in_base_units
from wiring.units import powers_of as powers_of

__all__ = ["Diagram", "Port", "PortType", "WiringError", "read_catlab"]
