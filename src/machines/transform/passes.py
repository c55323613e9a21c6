"""The passes that make a closed system ready to solve."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from machines.expression.graph import Node
from machines.model.system import OpenSystem
from machines.model.variables import Direction
from machines.transform.delays import SETTINGS, Continuation, Delays, lower_delays
from machines.transform.pulses import Pulses, find_pulses
from machines.transform.sensitivities import Seeds, Sensitivities, add_sensitivities
from machines.transform.states import Hidden
from machines.transform.switches import Switches, find_switches, forecasts_of
from machines.transform.waits.cohorts import Totals, with_waits

# For stochastic simulation: given a system and its states' labels, the system that holds between jumps.
JumpPass: TypeAlias = Callable[[OpenSystem, Sequence[str]], tuple[OpenSystem, Hidden]]


class Passed(NamedTuple):
    """A system that has no past but tables, and what a run must know of it."""

    system: OpenSystem
    hidden: Hidden
    delays: Delays
    sensitivities: Sensitivities
    switches: Switches
    pulses: Pulses


def run_passes(
    system: OpenSystem,
    labels: Sequence[str],
    is_delayed: bool,
    powers: Mapping[str, int],
    continuation: Continuation | None = None,
    wrt: Sequence[Direction] | Seeds = (),
    totals: Totals = (),
    jump_pass: JumpPass | None = None,
) -> Passed:
    """`labels` are the states', and `powers` has the number of coefficients of each table given by name."""
    changed = continuation.changed if continuation else None
    hidden: Hidden
    if jump_pass:
        system, hidden = jump_pass(system, labels)
    else:
        system, hidden = with_waits(system.editable(), labels, totals, changed, bool(wrt))
    system, delays = (
        lower_delays(system, continuation, len(hidden.labels)) if is_delayed else (system, Delays())
    )
    system, sensitivities = add_sensitivities(system, wrt, delays)
    needed = [*system.rates, *conditions_of(system)]
    switches = find_switches(system.graph, needed, {**powers, SETTINGS: 1})
    pulses = find_pulses(system.graph, needed, system.rates, switches.kinds)
    certain = set(system.graph.reach(needed, _whatever_the_branch) if switches.timed_tables else ())
    switches.timed_tables = [node for node in switches.timed_tables if node in certain]
    switches.forecasts = forecasts_of(system.graph, switches.timed)
    return Passed(system, hidden, delays, sensitivities, switches, pulses)


def conditions_of(system: OpenSystem) -> list[int]:
    return [trigger.condition for trigger in system.triggers if trigger.condition is not None]


def _whatever_the_branch(node: Node) -> Sequence[int]:
    op, args, _ = node
    return args[:1] if op == "where" else args
