"""Discrete time. A box that moves in steps has no rates, and one event that recurs: its tick."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from numbers import Real

from machines.model.event import Event
from machines.model.system import OpenSystem, Trigger
from wiring import listing


@dataclass(frozen=True, kw_only=True)
class Tick(Event):
    """Fires at a run's start plus each multiple of `step`. Its effect gives the next states.

    The ticks of one instant all read the states from before it, and what they add to a state is summed.

    Attributes:
        step: The time between two ticks.
        is_forward: Whether the effect reads the time at which the step began, as Euler's method does.
    """

    at: tuple[()] = ()
    step: float
    is_forward: bool = False


def checked_step(step: object, name: str) -> float:
    """The length of a step. `name` is the argument that gave it."""
    if isinstance(step, bool) or not (isinstance(step, Real) and 0 < float(step) < inf):
        raise ValueError(f"{name} must be a number above 0, not {step!r}.")
    return float(step)


def ticks_of(system: OpenSystem) -> list[tuple[Trigger, Tick]]:
    """The triggers of a system that are ticks, each with its `Tick`."""
    return [(trigger, trigger.event) for trigger in system.triggers if isinstance(trigger.event, Tick)]


def without_ticks(triggers: Iterable[Trigger]) -> list[Trigger]:
    """The triggers that are ordinary events."""
    return [trigger for trigger in triggers if not isinstance(trigger.event, Tick)]


def check_continuous(system: OpenSystem, function: str) -> None:
    """Refuse a system with discrete steps, on behalf of the public function of this name."""
    if ticks := ticks_of(system):
        boxes = [trigger.box for trigger, _ in ticks if trigger.box]
        culprit = f"the box {listing(boxes, 3)}" if boxes else "this machine"
        raise ValueError(
            f"{function} needs continuous time, but {culprit} moves in discrete steps. Use a continuous box "
            "in its place; solve, sweep, fit, equilibrium and draw take discrete ones."
        )
