"""The equations of fixed delays for a run: the outflow, survival, and cohorts that enter or leave together.

Let F be the inflow to a stage E, Ω the rate of its other exits, and U the survival since the entry time τ:

    outflow = U·F(τ)·τ'          and          E = Z − U·Z(τ),   where Z' = F − ΩZ.

Z holds all who have entered and would be left if nobody moved on. The second equation says who must leave
at once when a whole cohort is due. It also corrects E's errors of integration, which in a stage without
deaths would stay for ever, and go on infecting.

Those who are in the stage at the start, the initial cohort, are taken to have entered at a steady rate.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from machines.expression.autodiff import NEGLIGIBLE
from machines.expression.factors import Factors
from machines.expression.graph import NOW, ONE, ZERO
from machines.expression.lags import INITIAL, ORIGIN
from machines.expression.tracer import Scalar, Tracer, apply, exp, log, maximum, minimum, node_of, where
from machines.model.flow import weighted_sum
from machines.model.system import OpenSystem, Trigger
from machines.transform.states import HiddenStates, NewStates
from machines.transform.waits.levels import varying_survival
from machines.transform.waits.matrices import Matrix, solved, survival, times
from machines.transform.waits.releases import Releases
from machines.transform.waits.stages import (
    EVENT_RULE,
    Stage,
    scaled_and_added,
    stages_of,
    varies,
    written_out,
)
from machines.transform.waits.timing import CORRECTION_RATE, just_before, past, timing_of

# Z − U·Z(τ) is a difference, so an error that is a smaller part of Z than this is rounding, and is left.
_ROUNDING = 1e-13
# An event's factor or addition that is below this is negative by more than rounding.
_NEGATIVE = -1e-9
# An event that empties a stage counts as leaving this share, so that the cumulative hazard stays finite.
_LEAST_SHARE = 1e-30
# Two times that differ by less than this, relatively, are the same.
_SAME_TIME = 1e-14
# How the labels of the states that count cohorts begin.
COHORTS = "the cohorts"
# Sums to integrate. Each lists its terms by their positions among a system's states and then its readings.
Totals: TypeAlias = tuple[tuple[int, ...], ...]
# An event that adds members to a stage, and how many.
_Addition: TypeAlias = tuple[Trigger, Tracer]


def with_waits(
    system: OpenSystem,
    labels: Sequence[str],
    sums: Totals = (),
    changed: Collection[int] | None = None,
    is_differentiated: bool = False,
) -> tuple[OpenSystem, HiddenStates]:
    """The system with its fixed delays written out, by hidden states and events that follow its own.

    Args:
        system: An editable system.
        labels: The labels of its states.
        sums: Their integrals become the last states. They include the cohorts that move all at once.
        changed: If the run continues another, the positions of the parameters that were different then.
        is_differentiated: Whether the run will have sensitivities.
    """
    graph = system.graph
    new = NewStates(system)
    readable = [*graph.leaves("state", len(system.rates)), *system.readings] if sums else []
    totals = [weighted_sum(graph, [(1, readable[i]) for i in each]) for each in sums]
    if not system.has_waits:
        for node in totals:
            new.add("a total", Tracer(graph, node))
        return new.system() if totals else system, new.hidden
    stages = stages_of(system, labels)
    events = Releases(system, new, [flow.rate for stage in stages for flow in stage.flows], totals)
    shared = _AllStages(new, events, _factors_of_effects(stages, events, new), changed, is_differentiated)
    for stage in stages:
        _StageEquations(stage, shared).write_out()
        new.hidden.stages += [stage.states[0]] * (len(new.hidden.labels) - len(new.hidden.stages))
    if shared.first_ends:
        events.at("the end of the first waits", list(shared.first_ends))
        events.release(shared.leftovers, starts_waits=False)
    events.count_into([new.add("a total", Tracer(graph, node)) for node in totals])
    return written_out(replace(new.system(), triggers=events.triggers), shared.outflows), new.hidden


def _factors_of_effects(stages: Sequence[Stage], events: Releases, new: NewStates) -> Factors:
    """Which stages are factors of the new values that events give to stages."""
    states = [i for stage in stages for i in stage.states if i in events.setting]
    effects = [events.triggers[k].effect[i] for i in states for k in events.setting[i]]
    return Factors(new.graph, effects, [new.state(i).node for i in states])


@dataclass
class _AllStages:
    """What the stages share. A flow with a delay is known here by its `maturing` node.

    Attributes:
        new: The hidden states.
        events: The events.
        factors: As `_factors_of_effects` gives them.
        changed: As in `with_waits`.
        is_differentiated: As in `with_waits`.
        outflows: The rate of each flow that has been written out.
        first_ends: The times at which the last of an initial cohort leaves.
        leftovers: For each flow, what errors of integration have left of that cohort at such a time.
    """

    new: NewStates
    events: Releases
    factors: Factors
    changed: Collection[int] | None
    is_differentiated: bool
    outflows: dict[int, int] = field(default_factory=dict)
    first_ends: dict[int, None] = field(default_factory=dict)
    leftovers: dict[int, Tracer] = field(default_factory=dict)


class _StageEquations:
    """Writes out one stage. `_members` is E and `_entered` is Z, each with an entry for each level."""

    def __init__(self, stage: Stage, shared: _AllStages) -> None:
        self._stage = stage
        self._shared = shared
        self._new = shared.new
        self._graph = shared.new.graph
        self._members = [shared.new.state(i) for i in stage.states]
        self._timing = timing_of(stage, shared.new)
        self._entered = [shared.new.add(f"those who entered {label}") for label in stage.labels]
        # For a stage of one level, Ω and the state that is its integral.
        self._exit_rate = Tracer(self._graph, stage.exits[0][0])
        self._hazard: Tracer | None = None

    def write_out(self) -> None:
        stage = self._stage
        timing = self._timing
        graph = self._graph
        entered = self._entered
        self._check_unchanged([timing.wait.node if timing.is_fixed else stage.flows[0].after or ZERO])
        inflows = stage.inflows(graph, self._shared.outflows)
        for z, inflow, loss in zip(entered, inflows, times(graph, stage.exits, entered), strict=True):
            self._new.set_rate(z, inflow - loss)
        additions = self._follow_events()
        steady_survival, time_spent = survival(graph, stage.exits, timing.wait)
        survival_since, initial_factor = self._survival(steady_survival)

        def excess(then: Tracer) -> list[Tracer]:
            """E − (Z − U·Z(then)): those still in the stage who entered before that time."""
            older = times(graph, survival_since(then), [past(z, then) for z in entered])
            return [e - (z - old) for e, z, old in zip(self._members, entered, older, strict=True)]

        entering_then = [
            where(
                timing.is_initial_cohort, initial_factor * steady, timing.then_rate * past(now, timing.then)
            )
            for steady, now in zip(self._steady_inflows(time_spent), inflows, strict=True)
        ]
        outflows = times(graph, survival_since(timing.then), entering_then)
        for flow, outflow, error, z in zip(stage.flows, outflows, excess(timing.then), entered, strict=True):
            rounding = apply("minimum", maximum(error, 0), _ROUNDING * abs(z), data=NEGLIGIBLE)
            correction = CORRECTION_RATE * timing.progress * (error - rounding)
            self._shared.outflows[flow.rate] = (outflow + where(timing.is_initial_cohort, 0, correction)).node
        self._release_cohorts(excess, additions)

    def _steady_inflows(self, time_spent: Matrix) -> list[Tracer]:
        """The constant inflows before the start that would have given the stage its initial values."""
        graph = self._graph
        before = [{j: just_before(Tracer(graph, node)).node for j, node in row.items()} for row in time_spent]
        return solved(graph, before, [Tracer(graph, graph.node(INITIAL, (), i)) for i in self._stage.states])

    def _check_unchanged(self, nodes: Sequence[int]) -> None:
        graph = self._graph
        changed = self._shared.changed
        if changed and any(graph.nodes[node][2] in changed for node in graph.find(nodes, "param")):
            raise ValueError(
                f"a run cannot be continued with other parameters for the flow {self._stage.names[0]}, while "
                "some are part of the way through its wait. Make the change a function of time in one run."
            )

    def _cumulative_hazard(self) -> Tracer:
        """The integral of the exit rate. A later run may change that rate, so every stage keeps one."""
        if self._hazard is None:
            self._hazard = self._new.add(f"the hazard in {self._stage.labels[0]}", self._exit_rate)
        return self._hazard

    def _survival(self, steady: Matrix) -> tuple[Callable[[Tracer], Matrix], Scalar]:
        """U as a function of the entry time, and the factor on the steady inflow for the initial cohort.

        `steady` is U for exit rates that stay as they are. Where U is taken from the cumulative hazard, it
        begins at the start, so the factor holds the survival until then, and the change in speed since.
        """
        stage = self._stage
        timing = self._timing
        exits_vary = varies(self._graph, stage.exits)
        if len(stage.states) > 1:
            if exits_vary:
                varying = varying_survival(stage, timing, steady, self._new, self._shared.events)
                return lambda then: varying, 1
            self._check_unchanged([rate for row in stage.exits for rate in row.values()])
            return lambda then: steady, 1
        is_scaled_by_events = self._hazard is not None
        hazard = self._cumulative_hazard()
        if timing.is_fixed and not (exits_vary or is_scaled_by_events) and self._shared.changed is None:
            return lambda then: steady, 1
        factor = timing.relative_speed * exp(-just_before(self._exit_rate) * timing.initial_age)
        return lambda then: [{0: exp(past(hazard, then) - hazard).node}], factor

    def _follow_events(self) -> list[_Addition]:
        """Let each event that makes E into a·E + b do the same to Z. Return those that add."""
        events = self._shared.events
        additions = []
        for members, label, z in zip(self._members, self._stage.labels, self._entered, strict=True):
            state = self._new.position(members)
            for k in events.setting.get(state, ()):
                trigger = events.triggers[k]
                is_allowed: Scalar = True
                if k < events.own:
                    scale, added = scaled_and_added(self._shared.factors, trigger, members, label)
                    is_allowed = minimum(scale, added) >= _NEGATIVE
                else:
                    # It is one of ours, which lets a cohort out of an earlier stage.
                    scale = Tracer(self._graph, ONE)
                    added = Tracer(self._graph, trigger.effect[state]) - members
                position = self._new.position(z)
                trigger.effect[position] = node_of(self._graph, where(is_allowed, scale * z + added, np.nan))
                self._new.hidden.complaints[position] = (
                    f"takes from {label}, whose members wait. {EVENT_RULE}"
                )
                if scale.node != ONE:
                    self._scale_survival(trigger, scale, label)
                if added.node != ZERO:
                    additions.append((trigger, added))
        return additions

    def _scale_survival(self, trigger: Trigger, scale: Tracer, label: str) -> None:
        """An event that leaves a share of the members is a jump in the cumulative hazard."""
        if len(self._members) > 1:
            raise ValueError(
                f"an event scales {label}, whose members move between levels while they wait. "
                "It may only add to it; take members out by a flow."
            )
        hazard = self._cumulative_hazard()
        trigger.effect[self._new.position(hazard)] = (hazard - log(maximum(scale, _LEAST_SHARE))).node

    def _release_cohorts(self, excess: Callable[[Tracer], list[Tracer]], additions: list[_Addition]) -> None:
        """Add the events at which many members are due at the same instant."""
        timing = self._timing
        events = self._shared.events
        title = f"the wait in {self._stage.labels[0]}"
        flows = [flow.rate for flow in self._stage.flows]
        # The events that put cohorts in may belong to an earlier run.
        has_cohorts = bool(additions) or self._shared.changed is not None
        if timing.standstill:
            events.when(title, timing.standstill.is_due - 0.5, timing.standstill.effect)
            events.release(dict(zip(flows, excess(timing.standstill.resumed), strict=True)))
            self._refuse_derivatives(unless=timing.is_initial_cohort & (timing.relative_speed > 0))
        elif not has_cohorts:
            self._note_leftovers()
        if has_cohorts:
            # One state counts the cohorts put in, and one those let out. One is due when the first, as it was
            # at the entry time, is ahead of the second.
            put_in = self._new.add(f"{COHORTS} put in {self._stage.labels[0]}")
            let_out = self._new.add(f"{COHORTS} let out of {self._stage.labels[0]}")
            counter = self._new.position(put_in)
            for trigger, amount in additions:
                so_far = Tracer(self._graph, trigger.effect.get(counter, put_in.node))
                trigger.effect[counter] = (so_far + (amount != 0)).node
            due = past(put_in, timing.then)
            events.when(title, due - let_out - 0.5, {self._new.position(let_out): due.node})
            events.release(dict(zip(flows, excess(timing.then), strict=True)))
            self._refuse_derivatives()

    def _note_leftovers(self) -> None:
        """When the last of the initial cohort has left, E should equal Z. Any difference is let out."""
        graph = self._graph
        end = Tracer(graph, graph.node(ORIGIN)) + self._timing.wait
        self._shared.first_ends[end.node] = None
        is_due = abs(Tracer(graph, NOW) - end) <= _SAME_TIME * abs(end)
        for flow, members, z in zip(self._stage.flows, self._members, self._entered, strict=True):
            self._shared.leftovers[flow.rate] = where(is_due, members - z, 0)

    def _refuse_derivatives(self, unless: Scalar = False) -> None:
        """Let the last event end a run with sensitivities, which cannot follow it at a varying speed."""
        if self._shared.is_differentiated and not self._timing.is_fixed:
            state = self._new.position(self._new.add(f"{COHORTS} of {self._stage.labels[0]}"))
            self._shared.events.triggers[-1].effect[state] = node_of(self._graph, where(unless, 0, np.nan))
            self._new.hidden.complaints[state] = (
                "ends for many at once, after its speed was 0 or an event added to it. With a speed that "
                "varies, sensitivities cannot follow that: take differences of two runs instead."
            )
