"""Events at which members of a stage move on together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from machines.expression.autodiff import jacobian
from machines.expression.tracer import Tracer
from machines.model.event import Event
from machines.model.system import OpenSystem, Trigger
from machines.transform.states import NewStates

# A trigger's condition and times are nodes, so these functions are never called.
_ON_CONDITION, _ON_TIME = Event(when=abs, direction=1), Event(at=abs)


class Releases:
    """The events of a system with fixed delays. A flow with a delay is known here by its `maturing` node.

    Attributes:
        triggers: Copies of the system's own events, and then those that have been added.
        own: How many are the system's own.
        setting: For each state, the positions of the events that set it.
    """

    def __init__(
        self, system: OpenSystem, new: NewStates, maturing: Sequence[int], totals: Sequence[int]
    ) -> None:
        self.triggers = [replace(trigger, effect=dict(trigger.effect)) for trigger in system.triggers]
        self.own = len(self.triggers)
        self.setting: dict[int, list[int]] = {}
        for k, trigger in enumerate(self.triggers):
            for state in trigger.effect:
                self.setting.setdefault(state, []).append(k)
        self._new = new
        self._state_count = len(system.rates)
        # For each flow, what each state, and each total after them, gains from one member that moves on.
        self._gains: dict[int, dict[int, int]] = {node: {} for node in maturing}
        for state, row in enumerate(jacobian(new.graph, [*system.rates, *totals], maturing)):
            for k, gain in row.items():
                self._gains[maturing[k]][state] = gain
        # The totals get their states last, so what each event adds to them is noted until then.
        self._jumps_of_totals: list[tuple[Trigger, int, Tracer]] = []

    def when(self, title: str, crossing: Tracer, effect: Mapping[int, int]) -> Trigger:
        """Add an event for when `crossing` rises through 0."""
        self.triggers.append(Trigger(_ON_CONDITION, title, crossing.node, dict(effect)))
        return self.triggers[-1]

    def at(self, title: str, times: Sequence[int]) -> Trigger:
        """Add an event at the times that these nodes give."""
        self.triggers.append(Trigger(_ON_TIME, title, None, {}, times=times, is_once=True))
        return self.triggers[-1]

    def release(self, leaving: Mapping[int, Tracer], starts_waits: bool = True) -> None:
        """Let the last event move this many members along each of these flows.

        With `starts_waits`, those who so enter another stage are a cohort in it.
        """
        new = self._new
        trigger = self.triggers[-1]
        jumps: dict[int, Tracer] = {}
        for maturing, amount in leaving.items():
            for state, gain in self._gains[maturing].items():
                jumps[state] = jumps.get(state, 0) + Tracer(new.graph, gain) * amount
        for state, jump in jumps.items():
            if state >= self._state_count:
                self._jumps_of_totals.append((trigger, state - self._state_count, jump))
                continue
            trigger.effect[state] = (new.state(state) + jump).node
            if starts_waits:
                self.setting.setdefault(state, []).append(len(self.triggers) - 1)

    def count_into(self, totals: Sequence[Tracer]) -> None:
        """Let the events add what they move to these states, which are the integrals of the totals."""
        for trigger, k, jump in self._jumps_of_totals:
            trigger.effect[self._new.position(totals[k])] = (totals[k] + jump).node
