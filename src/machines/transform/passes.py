"""The passes that make a closed system ready to solve, in their order.

To add one, call it from `run_passes`, and give `LoweredSystem` a field for the record that it returns. If
that record's fields have the types in `findings`, it works for folded models too.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from machines.expression.graph import Node
from machines.model.system import OpenSystem
from machines.model.variables import Direction
from machines.transform.delays import SETTINGS, Delays, Restart, lower_delays
from machines.transform.pulses import Pulses, find_pulses
from machines.transform.sensitivities import Seeds, Sensitivities, add_sensitivities
from machines.transform.states import HiddenStates
from machines.transform.switches import Switches, find_state_kinks, find_switches, forecasts_of
from machines.transform.waits.cohorts import Totals, with_waits

# For stochastic simulation: given a system and its states' labels, the system that holds between jumps.
JumpPass: TypeAlias = Callable[[OpenSystem, Sequence[str]], tuple[OpenSystem, HiddenStates]]


class LoweredSystem(NamedTuple):
    """A system that the solver can take, since it reads the past only from tables, and what the passes found.

    Attributes:
        system: The system, with all the states that the passes added.
        hidden: The added states that serve fixed delays, totals or stochastic simulation.
        delays: Its lags.
        sensitivities: Where the derivatives with respect to parameters lie among its states.
        switches: Where its rates jump or have a kink.
        pulses: Where its rates could have a short, smooth pulse.
    """

    system: OpenSystem
    hidden: HiddenStates
    delays: Delays
    sensitivities: Sensitivities
    switches: Switches
    pulses: Pulses


def run_passes(
    system: OpenSystem,
    labels: Sequence[str],
    is_delayed: bool,
    powers: Mapping[str, int],
    restart: Restart | None = None,
    wrt: Sequence[Direction] | Seeds = (),
    totals: Totals = (),
    jump_pass: JumpPass | None = None,
) -> LoweredSystem:
    """Lower a system that has no open inputs. The given system is not changed.

    Args:
        system: The system.
        labels: The labels of its states.
        is_delayed: Whether it reads its past, or has flows with a fixed delay.
        powers: For each table that is given by name, the number of coefficients in each of its pieces.
        restart: Given if the run continues another.
        wrt: The directions in which sensitivities are wanted.
        totals: The sums whose integrals over time are wanted.
        jump_pass: For stochastic simulation, the pass that takes the place of the one for fixed delays.
    """
    own = len(system.rates)
    if jump_pass:
        system, hidden = jump_pass(system, labels)
    else:
        changed = restart.changed if restart else None
        system, hidden = with_waits(system.editable(), labels, totals, changed, is_differentiated=bool(wrt))
    delays = Delays()
    if is_delayed:
        system, delays = lower_delays(system, restart, len(hidden.labels))
    system, sensitivities = add_sensitivities(system, wrt, delays)
    needed = [*system.rates, *conditions_of(system)]
    switches = find_switches(system.graph, needed, {**powers, SETTINGS: 1})
    pulses = find_pulses(system.graph, needed, system.rates, switches.kinds)
    certain = set(system.graph.reach(needed, _whatever_the_branch) if switches.timed_tables else ())
    switches.timed_tables = [node for node in switches.timed_tables if node in certain]
    switches.forecasts = forecasts_of(system.graph, switches.timed)
    switches.state_kinks = find_state_kinks(system.graph, system.rates, own)
    return LoweredSystem(system, hidden, delays, sensitivities, switches, pulses)


def conditions_of(system: OpenSystem) -> list[int]:
    """The conditions of the events that have one."""
    return [trigger.condition for trigger in system.triggers if trigger.condition is not None]


def _whatever_the_branch(node: Node) -> Sequence[int]:
    """The arguments of a node that are needed whichever way a `where` goes."""
    op, args, _ = node
    return args[:1] if op == "where" else args
