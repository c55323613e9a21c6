"""The forward sensitivity equations: a state s = ∂u/∂p for each state u and each direction in p.

Between discontinuities s' = ∂f/∂u·s + ∂f/∂p, and a lagged reading u(α) changes by s(α) + u'(α)·∂α/∂p.
Where the rates jump from f⁻ to f⁺ at a time τ that moves with p, and an event sets u to E(u, p, t),

    s⁺ = ∂E/∂u·s⁻ + ∂E/∂p + (dE/dt − f⁺)·∂τ/∂p,    with ∂τ/∂p = −(∂g/∂p)/(dg/dt) where g = 0 marks τ.

A plain switch has E = u. See Galán, Feehery and Barton, "Parametric sensitivity functions for hybrid
discrete/continuous systems", and Zivari-Piran and Enright, "Accurate first-order sensitivity analysis for
delay differential equations". Each such jump becomes one more trigger.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from machines.expression.autodiff import Row, Tangents
from machines.expression.graph import NOW, ONE, ZERO
from machines.expression.tables import Reading
from machines.expression.tracer import Scalar, Tracer, where
from machines.model.event import Event
from machines.model.system import OpenSystem, Trigger
from machines.model.variables import Direction
from machines.transform.delays import DENSE_OUTPUT, LEAD_IN, Delays
from machines.transform.parameter_vector import ParameterVector
from machines.transform.states import add_states
from machines.transform.surfaces import EventRecord, Sides, Surface, find_surfaces, is_piecewise

# A trigger's condition is a node, so this one's function is never called.
SWITCH = Event(when=abs)
# Surfaces that are crossed at the same instant are taken in turn. Meanwhile the others are held this many
# steps after or before their place. The sizes differ from 1 so that an inner one carries an outer one along.
_PASSED = 2.0
_NOT_YET = -0.5
# A condition did not fire by crossing zero if it is further from zero than it moves in this many instants,
# plus this share of the size of its terms.
_FAR = 1e3
_CANCELLED = 1e-9


class Seeds(NamedTuple):
    """The derivatives of the parameters themselves.

    Attributes:
        width: How many directions there are.
        rows: For the node of each parameter that changes along any direction, its derivatives.
    """

    width: int
    rows: dict[int, Row]


@dataclass(frozen=True)
class Sensitivities:
    """Where the sensitivities lie in a system that has been given them.

    Of n states or readings, the derivative of the i-th along direction k is the ((k + 1)·n + i)-th.

    Attributes:
        directions: What was varied in each direction.
        seeds: The derivatives of the parameters.
        states: How many states the system had before.
        readings: How many outputs and flows it had.
        triggers: How many events it had.
    """

    directions: tuple[Direction, ...]
    seeds: Seeds
    states: int
    readings: int
    triggers: int


def add_sensitivities(
    system: OpenSystem, wrt: Sequence[Direction] | Seeds, delays: Delays
) -> tuple[OpenSystem, Sensitivities]:
    """The system with its sensitivity equations. It must be editable, and read its past only from tables.

    `wrt` gives the directions. For a lead-in, it is the seeds of the run that the lead-in serves.
    """
    directions = () if isinstance(wrt, Seeds) else tuple(wrt)
    system, seeds = (system, wrt) if isinstance(wrt, Seeds) else _seeded(system, directions, delays.past)
    readings = len(system.signals) + len(system.flows)
    before = Sensitivities(directions, seeds, len(system.rates), readings, len(system.triggers))
    if seeds.width:
        lead_in_size = len(delays.lead_in.rates) if delays.lead_in else 0
        system = _SensitivityEquations(system, seeds, lead_in_size).system()
    return system, before


def without_sensitivities(system: OpenSystem) -> Sensitivities:
    """The description of a system that has been given none."""
    return add_sensitivities(system, (), Delays())[1]


def _seeded(system: OpenSystem, directions: Sequence[Direction], past: int) -> tuple[OpenSystem, Seeds]:
    """`past` states have a value from before the start, whose derivatives become parameters too."""
    graph = system.graph
    rows: dict[int, Row] = {}
    vector = ParameterVector.after_delays(system.parameters, past, len(directions))
    slots = iter(vector.positions(vector.past_sensitivities))
    for k, direction in enumerate(directions):
        for i in direction.params:
            rows.setdefault(graph.node("param", (), i), {})[k] = ONE
        for i in vector.positions(vector.past):
            rows.setdefault(graph.node("param", (), i), {})[k] = graph.node("param", (), next(slots))
    return replace(system, parameters=vector.size), Seeds(len(directions), rows)


class _SensitivityEquations:
    """Builds the system with sensitivities.

    Its states are the n given ones, then n for each direction, and then those of any `EventRecord`. A shift
    is ∂τ/∂p, the derivative of the time of a jump, and there is one for each direction.
    """

    def __init__(self, system: OpenSystem, seeds: Seeds, lead_in_size: int) -> None:
        graph = self._graph = system.graph
        self._system = system
        self._size = len(system.rates)
        self._directions = range(seeds.width)
        self._states = graph.leaves("state", self._size)
        # The tables that also store sensitivities, with how many columns each has before those.
        self._own_columns = {DENSE_OUTPUT: self._size, LEAD_IN: lead_in_size}
        self._records: dict[tuple[int, ...], EventRecord] = {}
        self._state_count = self._size * (1 + seeds.width)

        of_states = {
            leaf: {k: graph.node("state", (), self._place(i, k)) for k in self._directions}
            for i, leaf in enumerate(self._states)
        }
        self._tangents = Tangents(graph, seeds.rows | of_states, self._stored, finite=True)
        along_solution = {leaf: {0: rate} for leaf, rate in zip(self._states, system.rates, strict=True)}
        in_time = Tangents(graph, {NOW: {0: ONE}} | along_solution, finite=True)

        conditions = [trigger.condition for trigger in system.triggers if trigger.condition is not None]
        roots = [*system.rates, *conditions]
        self._surfaces = find_surfaces(graph, roots, system.rates, self._lagged_events(roots))
        self._sides = Sides(graph, self._surfaces, in_time)
        # Only a surface whose place depends on what is varied makes the sensitivities jump.
        self._moving = [surface for surface in self._surfaces if self._level_tangent(surface)]
        self._if_passed = {each: where(self._sides.is_crossed(each), _PASSED, 0) for each in self._moving}
        # An event may carry another's condition across zero, which then fires at the first one's time.
        all_events = tuple(range(len(system.triggers)))
        self._latest_event = self._record(all_events) if conditions and len(all_events) > 1 else None

    def system(self) -> OpenSystem:
        system = self._system
        rates = self._flat(self._tangents.of(system.rates))
        signals = self._flat(self._tangents.of(system.readings))
        events = [self._event(i, trigger) for i, trigger in enumerate(system.triggers)]
        jumping_rates: dict[Surface, list[int]] = {}
        for i, surfaces in enumerate(self._sides.within(system.rates)):
            for surface in surfaces:
                jumping_rates.setdefault(surface, []).append(i)
        switches = [self._switch(each, jumping_rates[each]) for each in self._moving if each in jumping_rates]
        rates_of_records = [ZERO] * (self._state_count - self._size - len(rates))
        return replace(
            add_states(system, [*rates, *rates_of_records]),
            signals=[*system.readings, *signals],
            flows=(),
            triggers=[*events, *(switch for switch in switches if switch.effect)],
        )

    def _place(self, state: int, direction: int) -> int:
        """The position of a state's sensitivity."""
        return (direction + 1) * self._size + state

    def _flat(self, rows: Sequence[Row]) -> list[int]:
        return [row.get(k, ZERO) for k in self._directions for row in rows]

    def _term(self, node: int) -> Tracer:
        return Tracer(self._graph, node)

    def _state(self, i: int) -> Tracer:
        return self._term(self._graph.node("state", (), i))

    def _recalled(self, state: int, then: int) -> int:
        return self._graph.node("recall", (then,), Reading(DENSE_OUTPUT, state))

    def _stored(self, recall: int) -> Row:
        """The sensitivities of a reading of the past. A run that this one continues counts as given."""
        op, args, data = self._graph.nodes[recall]
        if data.table not in self._own_columns:
            return {}
        columns = {k: (k + 1) * self._own_columns[data.table] + data.column for k in self._directions}
        return {k: self._graph.node(op, args, data._replace(column=column)) for k, column in columns.items()}

    def _record(self, events: tuple[int, ...]) -> EventRecord:
        """The record of a group of events. Its states are added when it is first asked for."""
        if events not in self._records:
            first = self._state_count
            self._state_count += 2 + len(self._directions)
            self._records[events] = EventRecord(first, first + 1, range(first + 2, self._state_count))
        return self._records[events]

    def _lagged_events(self, roots: Sequence[int]) -> dict[int, tuple[EventRecord, int]]:
        """The readings that jump one lag after an event, each with a condition that changes sign then."""
        graph = self._graph
        triggers = self._system.triggers
        found = {}
        for node in graph.find(roots, "recall") if triggers else ():
            _, (then,), data = graph.nodes[node]
            events = tuple(i for i, trigger in enumerate(triggers) if data.column in trigger.effect)
            if data.table == DENSE_OUTPUT and events:
                record = self._record(events)
                found[node] = record, (self._term(self._recalled(record.sign, then)) - 0.5).node
        return found

    def _level_tangent(self, surface: Surface) -> Row:
        """∂g/∂p for a surface. For a lagged event, the threshold is that event's time, which moves too."""
        row = self._tangents(surface.level)
        if surface.cause is None:
            return row
        just_after = (self._term(surface.level) + self._sides.step(surface)).node
        return {
            k: self._graph.apply("subtract", (row.get(k, ZERO), self._recalled(shift, just_after)))
            for k, shift in enumerate(surface.cause.shifts)
        }

    def _shifts(self, tangent: Row, speed: int) -> list[Tracer]:
        """∂τ/∂p = −(∂g/∂p)/(dg/dt), where `tangent` is ∂g/∂p and `speed` is dg/dt."""
        slope = self._term(speed)
        factor = where(slope == 0, 0, -1 / slope)
        return [self._term(tangent.get(k, ZERO)) * factor for k in self._directions]

    def _surface_shifts(self, surface: Surface, side: Mapping[Surface, Scalar]) -> list[Tracer]:
        """The shifts of a surface that is crossed now, with the surfaces read on the given sides."""
        sides = self._sides
        if surface.is_piecewise:
            return self._piecewise_shifts(surface.level)
        (speed,) = sides.read([sides.speed(surface.level)], side)
        return self._shifts(self._level_tangent(surface), speed)

    def _piecewise_shifts(self, level: int) -> list[Tracer]:
        """The shifts of a level that may stand still on one side of its threshold."""
        tangent = self._tangents(level)
        speed, *entries = self._sides.while_moving(level, [self._sides.speed(level), *tangent.values()])
        return self._shifts(dict(zip(tangent, entries, strict=True)), speed)

    def _switch(self, surface: Surface, states: Sequence[int]) -> Trigger:
        """The event s⁺ = s⁻ + (f⁻ − f⁺)·∂τ/∂p, for a surface at which the rates of these states jump."""
        sides = self._sides
        turn = self._moving.index(surface)
        others: dict[Surface, Scalar] = {
            each: self._if_passed[each] if j < turn else _NOT_YET for j, each in enumerate(self._moving)
        }
        rates = [self._system.rates[i] for i in states]
        before = sides.read(rates, others | {surface: -1})
        after = sides.read(rates, others | {surface: 1})
        shifts = self._surface_shifts(surface, others | {surface: -1})
        is_crossed = sides.is_crossed(surface)
        effect = {}
        for i, old, new in zip(states, before, after, strict=True):
            for k, shift in enumerate(shifts):
                s = self._state(self._place(i, k))
                jumped = where(is_crossed, s + (self._term(old) - self._term(new)) * shift, s)
                if jumped.node != s.node:
                    effect[self._place(i, k)] = jumped.node
        return Trigger(SWITCH, "", surface.condition, effect)

    def _event(self, index: int, trigger: Trigger) -> Trigger:
        """One of the system's own events, with its effect on the sensitivities and on the records."""
        # Switches fire after the conditions of their instant, and before the events that are due by time.
        side = dict.fromkeys(self._moving, -1.0 if trigger.condition is not None else 1.0)
        shifts = self._event_shifts(trigger, side)
        new_states = [trigger.effect.get(i, leaf) for i, leaf in enumerate(self._states)]
        effect_rates = rates_after = [ZERO] * self._size
        if any(shift.node != ZERO for shift in shifts):
            effect_rates = self._sides.read([self._sides.speed(node) for node in new_states], side)
            rates_after = self._rates_after(trigger, side)
        effect = dict(trigger.effect)
        for i, row in enumerate(self._tangents.of(new_states)):
            gain = self._term(effect_rates[i]) - self._term(rates_after[i])
            for k, shift in enumerate(shifts):
                new = self._term(row.get(k, ZERO)) + gain * shift
                if new.node != self._state(self._place(i, k)).node:
                    effect[self._place(i, k)] = new.node
        for events, record in self._records.items():
            if index in events:
                effect |= self._noted_in(record, shifts)
        return replace(trigger, effect=effect)

    def _rates_after(self, trigger: Trigger, side: Mapping[Surface, float]) -> list[int]:
        """f⁺. A switch whose arguments the event does not change stays on the given side."""
        graph = self._graph
        changes = {self._states[i]: node for i, node in trigger.effect.items()}
        members = [node for surface in self._moving for node in surface.members]
        pairs = zip(members, graph.substitute(members, changes), strict=True)
        untouched = [node for node, changed in pairs if node == changed]
        held = dict(zip(untouched, self._sides.read(untouched, side), strict=True))
        return graph.substitute(self._system.rates, changes | held)

    def _noted_in(self, record: EventRecord, shifts: Sequence[Tracer]) -> dict[int, int]:
        """The effect that notes an event in a record. Several at one instant flip its sign only once."""
        sign = self._state(record.sign)
        is_same_instant = self._state(record.time) == self._term(NOW)
        flipped = where(is_same_instant & (sign != 0), sign, where(sign > 0, -1, 1))
        effect = {record.sign: flipped.node, record.time: NOW}
        return effect | {i: shift.node for i, shift in zip(record.shifts, shifts, strict=True)}

    def _scheduled_shifts(self, trigger: Trigger) -> list[Tracer]:
        """The derivatives of whichever of an event's times is now."""
        shifts = [self._term(ZERO)] * len(self._directions)
        rows = self._tangents.of(trigger.times)
        if trigger.schedule and any(rows):
            raise ValueError(
                "an event's times depend on what is varied, but the function given as at= could not be "
                "traced, so there is no derivative by them. Let it return a list of a fixed length."
            )
        for time, row in zip(trigger.times, rows, strict=True):
            is_now = abs(self._term(time) - self._term(NOW)) <= abs(self._sides.instant(ONE))
            shifts = [where(is_now, self._term(row.get(k, ZERO)), old) for k, old in enumerate(shifts)]
        return shifts

    def _event_shifts(self, trigger: Trigger, side: Mapping[Surface, float]) -> list[Tracer]:
        """The shifts of an event, which are those of whatever set it off.

        Its condition may have crossed zero by itself, or been carried across by another event, or by a
        switch inside it.
        """
        sides = self._sides
        condition = trigger.condition
        if condition is None:
            return self._scheduled_shifts(trigger)
        (speed,) = sides.read([sides.speed(condition)], side)
        size_of_terms = sum(abs(self._term(arg)) for arg in self._graph.nodes[condition][1])
        is_far = abs(self._term(condition)) > _FAR * abs(sides.instant(speed)) + _CANCELLED * size_of_terms
        of_other_event = [self._term(ZERO)] * len(self._directions)
        if self._latest_event:
            of_other_event = [self._state(i) for i in self._latest_event.shifts]
        if is_piecewise(self._graph, condition, self._system.rates):
            own = self._piecewise_shifts(condition)
        else:
            own = self._shifts(self._tangents(condition), speed)
        shifts = [where(is_far, other, shift) for other, shift in zip(of_other_event, own, strict=True)]
        (inner,) = sides.within([condition])
        for surface in [each for each in reversed(self._surfaces) if each in inner]:
            of_switch = self._surface_shifts(surface, side)
            is_crossed = sides.is_crossed(surface)
            shifts = [where(is_crossed, new, old) for new, old in zip(of_switch, shifts, strict=True)]
        return shifts
