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
from typing import Any, NamedTuple

from machines.expression.autodiff import Row, Tangents
from machines.expression.graph import NOW, ONE, ZERO
from machines.expression.tables import Reading
from machines.expression.tracer import Tracer, node_of, where
from machines.model.event import Event
from machines.model.system import OpenSystem, Trigger
from machines.model.variables import Direction
from machines.transform.delays import DENSE_OUTPUT, LEAD_IN, Delays
from machines.transform.parameter_vector import ParameterVector
from machines.transform.states import add_states
from machines.transform.surfaces import Sides, Surface, find_surfaces

# A trigger's condition is a node, so this one's function is never called.
SWITCH = Event(when=abs)
# Surfaces that are crossed at once are taken in turn. An inner one must carry an outer one with it.
_PASSED, _AHEAD = 2.0, -0.5
# A condition this many instants from zero, and this share of its terms, did not get there by crossing it.
_FAR, _CANCELLED = 1e3, 1e-9


class Seeds(NamedTuple):
    """How many directions there are, and the derivatives of the parameters that change along them."""

    width: int
    rows: dict[int, Row]


@dataclass(frozen=True)
class Sensitivities:
    """How many states, readings and triggers the system had before it was given sensitivities.

    Of n states or readings, the derivative of the i-th along direction k is then the ((k + 1)·n + i)-th.
    """

    directions: tuple[Direction, ...]
    seeds: Seeds
    states: int
    readings: int
    triggers: int


def add_sensitivities(
    system: OpenSystem, wrt: Sequence[Direction] | Seeds, delays: Delays
) -> tuple[OpenSystem, Sensitivities]:
    """The system is editable, and has no past but tables. A lead-in is given the seeds of its run."""
    directions = () if isinstance(wrt, Seeds) else tuple(wrt)
    system, seeds = (system, wrt) if isinstance(wrt, Seeds) else _seeded(system, directions, delays.past)
    readings = len(system.signals) + len(system.flows)
    before = Sensitivities(directions, seeds, len(system.rates), readings, len(system.triggers))
    if seeds.width:
        system = _Equations(system, seeds, len(delays.lead_in.rates) if delays.lead_in else 0).added()
    return system, before


def without_sensitivities(system: OpenSystem) -> Sensitivities:
    """The description of a system that has been given none."""
    return add_sensitivities(system, (), Delays())[1]


def _seeded(system: OpenSystem, directions: Sequence[Direction], past: int) -> tuple[OpenSystem, Seeds]:
    """`past` states have a value from before the start, whose derivatives become parameters too."""
    graph, rows = system.graph, dict[int, Row]()
    vector = ParameterVector.after_delays(system.parameters, past, len(directions))
    slots = iter(vector.positions(vector.past_sensitivities))
    for k, direction in enumerate(directions):
        for i in direction.params:
            rows.setdefault(graph.node("param", (), i), {})[k] = ONE
        for i in vector.positions(vector.past):
            rows.setdefault(graph.node("param", (), i), {})[k] = graph.node("param", (), next(slots))
    return replace(system, parameters=vector.size), Seeds(len(directions), rows)


@dataclass(frozen=True)
class _Record:
    """States that note the latest of some events: a sign that it flips, its time, and that time's shifts."""

    sign: int
    time: int
    shifts: range


class _Equations:
    def __init__(self, system: OpenSystem, seeds: Seeds, lead_in: int) -> None:
        graph = self._graph = system.graph
        self._system, self._size, self._directions = system, len(system.rates), range(seeds.width)
        self._columns = {DENSE_OUTPUT: self._size, LEAD_IN: lead_in}
        self._states = graph.leaves("state", self._size)
        own = {
            leaf: {k: graph.node("state", (), self._place(i, k)) for k in self._directions}
            for i, leaf in enumerate(self._states)
        }
        self._tangents = Tangents(graph, seeds.rows | own, self._stored, finite=True)
        along = {leaf: {0: rate} for leaf, rate in zip(self._states, system.rates, strict=True)}
        self._in_time = Tangents(graph, {NOW: {0: ONE}} | along, finite=True)
        self._records: dict[tuple[int, ...], _Record] = {}
        self._count = self._size * (1 + seeds.width)

    def added(self) -> OpenSystem:
        system, graph = self._system, self._graph
        rates, signals = (self._flat(self._tangents.of(nodes)) for nodes in (system.rates, system.readings))
        conditions = [trigger.condition for trigger in system.triggers if trigger.condition is not None]
        roots = [*system.rates, *conditions]
        self._surfaces = find_surfaces(graph, roots, self._lagged_events(roots))
        self._sides = Sides(graph, self._surfaces, self._in_time)
        self._moving = [surface for surface in self._surfaces if self._level_tangent(surface)]
        self._passed = {each: where(self._sides.is_crossed(each), _PASSED, 0) for each in self._moving}
        # An event may carry another's condition across zero, which then fires at the first one's time.
        everything = tuple(range(len(system.triggers)))
        self._latest = self._record(everything) if conditions and len(everything) > 1 else None

        events = [self._event(i, trigger) for i, trigger in enumerate(system.triggers)]
        jumping: dict[Surface, list[int]] = {}
        for i, surfaces in enumerate(self._sides.within(system.rates)):
            for surface in surfaces:
                jumping.setdefault(surface, []).append(i)
        switches = [self._switch(each, jumping[each]) for each in self._moving if each in jumping]
        records = [ZERO] * (self._count - self._size - len(rates))
        return replace(
            add_states(system, [*rates, *records]),
            signals=[*system.readings, *signals],
            flows=(),
            triggers=[*events, *(switch for switch in switches if switch.effect)],
        )

    def _place(self, state: int, direction: int) -> int:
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
        """An earlier run, which this one continues, counts as given."""
        op, args, data = self._graph.nodes[recall]
        if data.table not in self._columns:
            return {}
        columns = {k: (k + 1) * self._columns[data.table] + data.column for k in self._directions}
        return {k: self._graph.node(op, args, data._replace(column=column)) for k, column in columns.items()}

    def _record(self, events: tuple[int, ...]) -> _Record:
        if events not in self._records:
            first, self._count = self._count, self._count + 2 + len(self._directions)
            self._records[events] = _Record(first, first + 1, range(first + 2, self._count))
        return self._records[events]

    def _lagged_events(self, roots: Sequence[int]) -> dict[int, tuple[_Record, int]]:
        """The readings that jump one lag after an event, each with a condition that changes sign then."""
        graph, triggers, found = self._graph, self._system.triggers, {}
        for node in graph.find(roots, "recall") if triggers else ():
            _, (then,), data = graph.nodes[node]
            events = tuple(i for i, trigger in enumerate(triggers) if data.column in trigger.effect)
            if data.table == DENSE_OUTPUT and events:
                record = self._record(events)
                found[node] = record, node_of(graph, self._term(self._recalled(record.sign, then)) - 0.5)
        return found

    def _level_tangent(self, surface: Surface) -> Row:
        graph, row = self._graph, self._tangents(surface.level)
        if surface.cause is None:
            return row
        after = node_of(graph, self._term(surface.level) + self._sides.step(surface))
        return {
            k: graph.apply("subtract", (row.get(k, ZERO), self._recalled(shift, after)))
            for k, shift in enumerate(surface.cause.shifts)
        }

    def _shifts(self, tangent: Row, speed: int) -> list[Any]:
        """∂τ/∂p along each direction, where a level with these derivatives passes a threshold."""
        pace = self._term(speed)
        slowness = where(pace == 0, 0, -1 / pace)
        return [self._term(tangent.get(k, ZERO)) * slowness for k in self._directions]

    def _switch(self, surface: Surface, states: Sequence[int]) -> Trigger:
        graph, sides, turn = self._graph, self._sides, self._moving.index(surface)
        others: dict[Surface, Any] = {
            each: self._passed[each] if j < turn else _AHEAD for j, each in enumerate(self._moving)
        }
        rates = [self._system.rates[i] for i in states]
        speed, *before = sides.read([sides.speed(surface.level), *rates], others | {surface: -1})
        after = sides.read(rates, others | {surface: 1})
        shifts, is_crossed = self._shifts(self._level_tangent(surface), speed), sides.is_crossed(surface)
        effect = {}
        for i, old, new in zip(states, before, after, strict=True):
            for k, shift in enumerate(shifts):
                s = self._state(self._place(i, k))
                jumped = node_of(graph, where(is_crossed, s + (self._term(old) - self._term(new)) * shift, s))
                if jumped != s.node:
                    effect[self._place(i, k)] = jumped
        return Trigger(SWITCH, "", surface.condition, effect)

    def _event(self, index: int, trigger: Trigger) -> Trigger:
        graph, rates, effect = self._graph, self._system.rates, dict(trigger.effect)
        # Switches fire after the conditions of their instant, and before the events that are due by time.
        side = dict.fromkeys(self._moving, -1.0 if trigger.condition is not None else 1.0)
        shifts = self._event_shifts(trigger, side)
        moves = any(node_of(graph, shift) != ZERO for shift in shifts)
        results = [trigger.effect.get(i, leaf) for i, leaf in enumerate(self._states)]
        drift = after = [ZERO] * self._size
        if moves:
            drift = self._sides.read([self._sides.speed(node) for node in results], side)
            changes = {self._states[i]: node for i, node in trigger.effect.items()}
            members = [node for surface in self._moving for node in surface.members]
            pairs = zip(members, graph.substitute(members, changes), strict=True)
            untouched = [node for node, changed in pairs if node == changed]
            held = dict(zip(untouched, self._sides.read(untouched, side), strict=True))
            after = graph.substitute(rates, changes | held)
        for i, row in enumerate(self._tangents.of(results)):
            gain = self._term(drift[i]) - self._term(after[i])
            for k, shift in enumerate(shifts):
                new = node_of(graph, self._term(row.get(k, ZERO)) + gain * shift)
                if new != self._state(self._place(i, k)).node:
                    effect[self._place(i, k)] = new
        for record in [record for events, record in self._records.items() if index in events]:
            sign, is_again = self._state(record.sign), self._state(record.time) == self._term(NOW)
            flipped = where(is_again & (sign != 0), sign, where(sign > 0, -1, 1))
            effect |= {record.sign: node_of(graph, flipped), record.time: NOW}
            effect |= {i: node_of(graph, shift) for i, shift in zip(record.shifts, shifts, strict=True)}
        return replace(trigger, effect=effect)

    def _scheduled_shifts(self, trigger: Trigger) -> list[Any]:
        """The derivatives of whichever of an event's times is now."""
        shifts: list[Any] = [0] * len(self._directions)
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

    def _event_shifts(self, trigger: Trigger, side: Mapping[Surface, float]) -> list[Any]:
        """A condition crosses zero, or is carried across it by a switch within it, or by another event."""
        graph, sides, condition = self._graph, self._sides, trigger.condition
        if condition is None:
            return self._scheduled_shifts(trigger)
        (speed,) = sides.read([sides.speed(condition)], side)
        terms = sum(abs(self._term(arg)) for arg in graph.nodes[condition][1])
        is_far = abs(self._term(condition)) > _FAR * abs(sides.instant(speed)) + _CANCELLED * terms
        inherited = map(self._state, self._latest.shifts) if self._latest else [0] * len(self._directions)
        own = self._shifts(self._tangents(condition), speed)
        shifts = [where(is_far, other, shift) for other, shift in zip(inherited, own, strict=True)]
        (inner,) = sides.within([condition])
        for surface in [each for each in reversed(self._surfaces) if each in inner]:
            (speed,) = sides.read([sides.speed(surface.level)], side)
            carried, is_crossed = self._shifts(self._level_tangent(surface), speed), sides.is_crossed(surface)
            shifts = [where(is_crossed, new, old) for new, old in zip(carried, shifts, strict=True)]
        return shifts
