"""A box that keeps a running total."""

from collections.abc import Iterable

from library.signatures import Array, ByName
from machines import ContinuousMachine, Machine, State
from wiring import Port


def counter(name: str, flow: Port, unit: str) -> Machine:
    """A box whose state `total` adds up the output that has this name and type: total' = flow."""
    total = State(0.0, unit=unit, symbol=r"\Sigma", doc=f"The total of {name} since the start.")
    return ContinuousMachine(
        inputs={name: flow}, states={"total": total}, dynamics=_add, nonnegative=["total"]
    )


def _add(u: ByName, x: Iterable[Array], p: ByName, t: float) -> list[Array]:
    return list(x)
