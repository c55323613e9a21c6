"""Running totals."""

from typing import Any

from machines import ContinuousMachine, Machine
from wiring import PortType


def counter(port: str, flow: PortType) -> Machine:
    """A box whose state `total` adds up the output that has this name and type: total' = flow."""
    return ContinuousMachine(inputs={port: flow}, states={"total": 0.0}, dynamics=_add, nonnegative=["total"])


def _add(u: Any, x: Any, p: Any, t: Any) -> list[Any]:
    return list(x)
