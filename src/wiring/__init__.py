"""The syntax of a model: port types, boxes and wires. Nothing here knows of numerics."""

from wiring.diagram import Diagram, read_catlab
from wiring.errors import WiringError
from wiring.ports import Port, PortType

__all__ = ["Diagram", "Port", "PortType", "WiringError", "read_catlab"]
