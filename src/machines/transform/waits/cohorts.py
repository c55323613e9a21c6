"""Fixed waits for a run: the first cohort, survival, and those who enter or leave together.

With F the inflow to a stage E, and U the survival since the entry time τ,

    outflow = U·F(τ)·τ'          and          E = Z − U·Z(τ),   where Z' = F − ΩZ.

Z holds all who have entered and would be left if nobody moved on. The second equation says who must leave
at once when a whole cohort is due. It also pulls back E's errors of integration, which in a stage without
deaths would stay for ever, and go on infecting.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from machines.expression.autodiff import NEGLIGIBLE
from machines.expression.graph import NOW, ONE, ZERO
from machines.expression.lags import INITIAL, ORIGIN
from machines.expression.tracer import Tracer, apply, node_of, where
from machines.model.flow import weighted_sum
from machines.model.system import OpenSystem, Trigger
from machines.transform.states import HiddenStates, NewStates
from machines.transform.waits.factors import Factors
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
from machines.transform.waits.timing import PULL, Timing, just_before, past, timing_of

# Z − U·Z(τ) is a difference, so a smaller part of Z than this is rounding, and is not pulled on.
_ROUNDING = 1e-13
COHORTS = "the cohorts"
# Sums to integrate. Each lists its terms by their positions among a system's states and then its readings.
Totals: TypeAlias = tuple[tuple[int, ...], ...]


def with_waits(
    system: OpenSystem,
    labels: Sequence[str],
    sums: Totals = (),
    changed: Collection[int] | None = None,
    is_differentiated: bool = False,
) -> tuple[OpenSystem, HiddenStates]:
    """An editable system with its waits written out, by hidden states and events that follow its own.

    `labels` are the states'. The last states are the integrals of `sums`, jumps included. In a run that
    continues another, `changed` has the parameters that were different then.
    """
    new, graph = NewStates(system), system.graph
    readable = [*graph.leaves("state", len(system.rates)), *system.readings] if sums else []
    totals = [weighted_sum(graph, [(1, readable[i]) for i in each]) for each in sums]
    if not system.has_waits:
        for node in totals:
            new.add("a total", Tracer(graph, node))
        return new.system() if totals else system, new.hidden
    stages = stages_of(system, labels)
    events = Releases(system, new, [flow.rate for stage in stages for flow in stage.flows], totals)
    set_states = [i for stage in stages for i in stage.states if i in events.setting]
    effects = [events.triggers[k].effect[i] for i in set_states for k in events.setting[i]]
    run = _Run(
        new,
        events,
        Factors(graph, effects, [new.state(i).node for i in set_states]),
        changed,
        is_differentiated,
    )
    for stage in stages:
        _Cohorts(stage, run).write_out()
        new.hidden.stages += stage.states[:1] * (len(new.hidden.labels) - len(new.hidden.stages))
    if run.ends:
        events.at("the end of the first waits", list(run.ends))
        events.release(run.leftovers, starts_waits=False)
    events.count_into([new.add("a total", Tracer(graph, node)) for node in totals])
    return written_out(replace(new.system(), triggers=events.triggers), run.outflows), new.hidden


@dataclass
class _Run:
    """What the stages share. By `maturing`, `outflows` has the rate at which they move on, and `leftovers`
    the error of integration that is left of the first cohort at one of the times `ends`.
    """

    new: NewStates
    events: Releases
    factors: Factors
    changed: Collection[int] | None
    is_differentiated: bool
    outflows: dict[int, int] = field(default_factory=dict)
    leftovers: dict[int, Tracer] = field(default_factory=dict)
    ends: dict[int, None] = field(default_factory=dict)


class _Cohorts:
    def __init__(self, stage: Stage, run: _Run) -> None:
        self.stage, self.run, self.new, self.graph = stage, run, run.new, run.new.graph
        self.members = [run.new.state(i) for i in stage.states]
        self.timing: Timing = timing_of(stage, run.new)
        self.entered = [run.new.add(f"those who entered {label}") for label in stage.labels]
        self.exit = Tracer(self.graph, stage.exits[0][0])
        self._hazard: Tracer | None = None

    def write_out(self) -> None:
        stage, timing, graph, entered = self.stage, self.timing, self.graph, self.entered
        self._check_unchanged([timing.wait.node if timing.is_fixed else stage.flows[0].after or ZERO])
        inflows = stage.inflows(graph, self.run.outflows)
        for z, inflow, loss in zip(entered, inflows, times(graph, stage.exits, entered), strict=True):
            self.new.set_rate(z, inflow - loss)
        additions = self._follow_events()
        left, spent = survival(graph, stage.exits, timing.wait)
        survivors, share = self._survivors(left)

        def excess(then: Tracer) -> list[Tracer]:
            gone = times(graph, survivors(then), [past(z, then) for z in entered])
            return [e - (z - old) for e, z, old in zip(self.members, entered, gone, strict=True)]

        # The steady inflow that would have filled the stage.
        spent = [{j: just_before(Tracer(graph, node)).node for j, node in row.items()} for row in spent]
        steady = solved(graph, spent, [Tracer(graph, graph.node(INITIAL, (), i)) for i in stage.states])
        arriving = [
            where(timing.is_first, share * first, timing.pace * past(inflow, timing.then))
            for first, inflow in zip(steady, inflows, strict=True)
        ]
        outflows = times(graph, survivors(timing.then), arriving)
        for flow, outflow, error, z in zip(stage.flows, outflows, excess(timing.then), entered, strict=True):
            beyond = error - apply("minimum", np.maximum(error, 0), _ROUNDING * abs(z), data=NEGLIGIBLE)
            pulled = outflow + where(timing.is_first, 0, PULL * timing.progress * beyond)
            self.run.outflows[flow.rate] = pulled.node
        self._release_cohorts(excess, additions)

    def _check_unchanged(self, nodes: Sequence[int]) -> None:
        graph, changed = self.graph, self.run.changed
        if changed and any(graph.nodes[node][2] in changed for node in graph.find(nodes, "param")):
            raise ValueError(
                f"a run cannot be continued with other parameters for the flow {self.stage.names[0]}, while "
                "some are part of the way through its wait. Make the change a function of time in one run."
            )

    @property
    def hazard(self) -> Tracer:
        """The integral of the exit rate. A later run may change that rate, so every stage keeps one."""
        if self._hazard is None:
            self._hazard = self.new.add(f"the hazard in {self.stage.labels[0]}", self.exit)
        return self._hazard

    def _survivors(self, left: Matrix) -> tuple[Callable[[Tracer], Matrix], Any]:
        """Survival from a time; and what is left at the start of the steady inflow whose turn has come."""
        stage, timing, is_varying = self.stage, self.timing, varies(self.graph, self.stage.exits)
        if len(stage.states) > 1:
            if is_varying:
                left = varying_survival(stage, timing, left, self.new, self.run.events)
            else:
                self._check_unchanged([rate for row in stage.exits for rate in row.values()])
            return lambda then: left, 1
        is_scaled, hazard = self._hazard is not None, self.hazard
        if timing.is_fixed and not (is_varying or is_scaled) and self.run.changed is None:
            return lambda then: left, 1
        share = timing.haste * np.exp(-just_before(self.exit) * timing.age)
        return lambda then: [{0: np.exp(past(hazard, then) - hazard).node}], share

    def _follow_events(self) -> list[tuple[Trigger, Tracer]]:
        """Let each event that makes E into a·E + b do the same to Z. Gives those that add, with b."""
        run, new, graph, additions = self.run, self.new, self.graph, []
        for members, label, z in zip(self.members, self.stage.labels, self.entered, strict=True):
            state = new.position(members)
            for k in run.events.setting.get(state, ()):
                trigger = run.events.triggers[k]
                if k < run.events.own:
                    scale, added = scaled_and_added(run.factors, trigger, members, label)
                else:
                    scale, added = Tracer(graph, ONE), Tracer(graph, trigger.effect[state]) - members
                if scale.node != ONE and len(self.members) > 1:
                    raise ValueError(
                        f"an event scales {label}, whose members move between levels while they wait. "
                        "It may only add to it; take members out by a flow."
                    )
                is_allowed = np.minimum(scale, added) >= -1e-9 if k < run.events.own else True
                trigger.effect[new.position(z)] = where(is_allowed, scale * z + added, np.nan).node
                new.hidden.complaints[new.position(z)] = (
                    f"takes from {label}, whose members wait. {EVENT_RULE}"
                )
                if scale.node != ONE:
                    risen = self.hazard - np.log(np.maximum(scale, 1e-30))
                    trigger.effect[new.position(self.hazard)] = risen.node
                if added.node != ZERO:
                    additions.append((trigger, added))
        return additions

    def _release_cohorts(
        self, excess: Callable[[Tracer], list[Tracer]], additions: list[tuple[Trigger, Tracer]]
    ) -> None:
        timing, new, graph, events = self.timing, self.new, self.graph, self.run.events
        label, maturing = self.stage.labels[0], [flow.rate for flow in self.stage.flows]
        # The events that put cohorts in may belong to an earlier run.
        has_cohorts = bool(additions) or self.run.changed is not None
        if timing.standstill is not None and timing.resumed is not None:
            events.when(f"the wait in {label}", timing.standstill - 0.5, timing.skip or {})
            events.release(dict(zip(maturing, excess(timing.resumed), strict=True)))
            self._refuse_derivatives(unless=timing.is_first & (timing.haste > 0))
        elif not has_cohorts:
            end = Tracer(graph, graph.node(ORIGIN)) + timing.wait
            self.run.ends[end.node] = None
            is_due = abs(Tracer(graph, NOW) - end) <= 1e-14 * abs(end)
            for flow, members, z in zip(maturing, self.members, self.entered, strict=True):
                self.run.leftovers[flow] = where(is_due, members - z, 0)
        if has_cohorts:
            added, released = (new.add(f"{COHORTS} {how} {label}") for how in ("put in", "let out of"))
            for trigger, amount in additions:
                so_far = Tracer(graph, trigger.effect.get(new.position(added), added.node))
                trigger.effect[new.position(added)] = (so_far + (amount != 0)).node
            due = past(added, timing.then)
            events.when(f"the wait in {label}", due - released - 0.5, {new.position(released): due.node})
            events.release(dict(zip(maturing, excess(timing.then), strict=True)))
            self._refuse_derivatives()

    def _refuse_derivatives(self, unless: Any = None) -> None:
        """Let the last event end a run with sensitivities, which lose a cohort at a varying speed."""
        if self.run.is_differentiated and not self.timing.is_fixed:
            state = self.new.position(self.new.add(f"the cohorts of {self.stage.labels[0]}"))
            self.run.events.triggers[-1].effect[state] = node_of(
                self.graph, np.nan if unless is None else where(unless, 0, np.nan)
            )
            self.new.hidden.complaints[state] = (
                "ends for many at once, after its speed was 0 or an event added to it. With a speed that "
                "varies, sensitivities cannot follow that: take differences of two runs instead."
            )
