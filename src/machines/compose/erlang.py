"""Erlang-distributed waits, written out as ordinary states and flows (the linear chain trick).

A state E that is left `after=d` with `stages=k` becomes E₁, …, Eₖ, each of which is left at the rate k/d:

    E₁' = inflow − (k/d + μ)·E₁          Eⱼ' = (k/d)·Eⱼ₋₁ − (k/d + μ)·Eⱼ          outflow = (k/d)·Eₖ

Here μ is the rate at which each member leaves by other flows. Wherever a formula read E, it reads ΣEⱼ.
"""

from collections.abc import Sequence
from dataclasses import replace

from machines.expression.factors import Factors
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.tracer import Tracer, maximum, minimum, node_of, where
from machines.model.errors import BadFunction
from machines.model.flow import Members, Transition, weighted_sum
from machines.model.flow_sums import FlowSums, Summand
from machines.model.names import Layout, unused_name
from machines.model.stages import stage_positions, staged_layout, totals_layout
from machines.model.system import OpenSystem, Trigger
from wiring import listing


class StagedCopy:
    """Copies nodes that read undivided states into a graph in which some of those states have stages.

    Attributes:
        graph: The graph that gets the copies.
        positions: For each old state, the positions of its stages.
        new: For each old node that the roots need, its copy.
    """

    def __init__(
        self, source: Graph, roots: Sequence[int], into: Graph, before: Layout, after: Layout
    ) -> None:
        self.graph = into
        self.positions = stage_positions(before, after)
        self.new: dict[int, int] = {}
        self._source = source
        self._divided: dict[int, int] = {}  # By position, the old node of each state that is being divided.
        for leaf in source.find(roots, "state"):
            state = source.nodes[leaf][2]
            self.new[leaf] = self._total(state)
            if len(self.positions[state]) > 1:
                self._divided[state] = leaf
        self.graph.inline(source, source.reach(roots), self.new)
        self._factors = Factors(source, roots, self._divided.values())

    def stages(self, state: int) -> list[Tracer]:
        """The stages of an old state."""
        return [Tracer(self.graph, self.graph.node("state", (), i)) for i in self.positions[state]]

    def _total(self, state: int) -> int:
        return weighted_sum(self.graph, [(1, stage.node) for stage in self.stages(state)])

    def spread(self, nodes: Sequence[int | None]) -> list[int | None]:
        """Initial values or histories, of which each stage gets an equal part."""
        spread: list[int | None] = []
        for node, stages in zip(nodes, self.positions, strict=True):
            part = None if node is None else (Tracer(self.graph, self.new[node]) / len(stages)).node
            spread += [part] * len(stages)
        return spread

    def parts(self, rate: int, state: int) -> list[int]:
        """The rate of a flow out of a state, divided among its stages in proportion to their members."""
        leaf = self._divided.get(state)
        if leaf is not None and leaf in self._factors.states_in(rate):
            stages = self.stages(state)
            return [self._factors.copied(rate, leaf, each.node, self.graph, self.new) for each in stages]
        total = Tracer(self.graph, self._total(state))
        per_member = where(total == 0, 0.0, Tracer(self.graph, self.new[rate]) / total)
        return [node_of(self.graph, per_member * stage) for stage in self.stages(state)]

    def trigger(self, old: Trigger) -> Trigger:
        """An event that sets each stage, from one that sets the totals."""
        effect: dict[int, int] = {}
        for state, node in old.effect.items():
            stages = self.positions[state]
            values = self._after_event(state, node) if len(stages) > 1 else [self.new[node]]
            effect.update(zip(stages, values, strict=True))
        return replace(old.moved(self.new), effect=effect)

    def _after_event(self, state: int, node: int) -> list[int]:
        """E becomes a·E + b. Every stage is scaled by a, and b enters the first, or leaves all alike."""
        graph = self.graph
        total = Tracer(graph, self._total(state))
        scale = Tracer(graph, self._scale(state, node))
        kept = scale * total
        added = Tracer(graph, self.new[node]) - kept
        scale = scale * where(kept == 0, 1.0, 1 + minimum(added, 0.0) / kept)
        first, *later = (scale * stage for stage in self.stages(state))
        first = first + where(kept == 0, added, maximum(added, 0.0))
        return [stage.node for stage in (first, *later)]

    def _scale(self, state: int, node: int) -> int:
        """The a of a·E + b. If the node has no such form, all its change counts as b."""
        source = self._source.copy()
        leaf = source.node("state", (), state)
        scale, added = Factors(source, [node], [leaf]).affine(node, leaf)
        if leaf in source.reach([added]):
            return ONE
        new = dict(self.new)
        self.graph.inline(source, source.reach([scale]), new)
        return new[scale]


def with_stages(system: OpenSystem, before: Layout, after: Layout, outputs: Sequence[str]) -> OpenSystem:
    """One box's system, with its states divided into stages.

    Args:
        system: The system. A flow with `stages` is an Erlang-distributed wait that is yet to be written out.
        before: The layout of its states.
        after: The layout of the result's states.
        outputs: The names of its outputs.
    """
    copy = StagedCopy(system.graph, system.order, Graph(), before, after)
    graph = copy.graph
    drift = [ZERO] * after.size
    for state, node in enumerate(system.drift or system.rates):
        if node != ZERO and len(copy.positions[state]) > 1:
            raise BadFunction(
                f"dynamics changes {before.labels[state]}, which is divided into stages, so nobody knows who "
                "enters or leaves. Write that change as flows."
            )
        drift[copy.positions[state][0]] = copy.new[node]
    flows = _StagedFlows(system, copy, before)
    sums = FlowSums(system, outputs)
    staged = replace(
        system,
        graph=graph,
        rates=drift,
        initial=copy.spread(system.initial),
        history=copy.spread(system.history),
        signals=[flows.summed(node, sums.of_signal(k)) for k, node in enumerate(system.signals)],
        triggers=[copy.trigger(each) for each in system.triggers],
    )
    return staged.with_flows(flows.names(), flows.transitions(sums)) if system.flows else staged


def staged_additions(
    graph: Graph, states: Layout, triggers: Sequence[Trigger], history: Sequence[int | None]
) -> tuple[list[Trigger], list[int | None]]:
    """The events and the history that are given to a run, which were traced with the totals of `states`."""
    roots = [node for trigger in triggers for node in trigger.nodes]
    roots += [node for node in history if node is not None]
    copy = StagedCopy(graph.copy(), roots, graph, totals_layout(states), states)
    return [copy.trigger(each) for each in triggers], copy.spread(history) if history else []


class _StagedFlows:
    """The flows of a box whose states are being divided.

    A flow out of a divided state becomes one for each stage, and its name reads their total. An Erlang wait
    keeps its name for those who leave the last stage, and `NAME_progress` takes them from stage to stage.
    """

    def __init__(self, system: OpenSystem, copy: StagedCopy, states: Layout) -> None:
        self._old = system.flows
        self._names = system.flow_names
        self._copy = copy
        self._labels = states.labels
        # For each old flow, the flows that it becomes.
        self._parts: list[list[Transition]] = []
        # By the entry of their name: how many parts a flow has, and the steps within an Erlang wait.
        self._counts: dict[int, int] = {}
        self._progress: dict[int, list[Transition]] = {}
        self._waits: dict[int, str] = {}
        for entry, name in enumerate(self._names.paths):
            parts = [self._divided(entry, name, self._old[k]) for k in self._names.span(entry)]
            count = max(map(len, parts), default=1)
            self._parts += [each + [each[0]._replace(rate=ZERO)] * (count - len(each)) for each in parts]
            if count > 1:
                self._counts[entry] = count

    def _divided(self, entry: int, name: str, flow: Transition) -> list[Transition]:
        positions = self._copy.positions
        moved = flow.moved(self._copy.new)
        moved = moved._replace(source=self._in_stage(flow.source, 0), target=self._in_stage(flow.target, 0))
        if flow.after is not None:
            return [self._wait(entry, name, flow, moved)]
        taken = {i: -count for i, count in flow.change.items() if count < 0 and len(positions[i]) > 1}
        if not taken:
            return [moved]
        if sum(taken.values()) > 1 or flow.each is not None:
            raise BadFunction(
                f"the flow {name} takes from the stages of {listing(self._labels[i] for i in taken)}, so it "
                "must have a rate, and take one member from one such state at a time."
            )
        (state,) = taken
        count = len(positions[state])
        source = tuple(end for end in flow.source if end[0] != state)
        target = tuple(end for end in flow.target if end[0] != state)
        keeps_stage = flow.keeps_wait and all(len(positions[i]) == count for i, _ in target)
        return [
            moved._replace(
                source=((positions[state][stage], 1), *self._in_stage(source, 0)),
                target=self._in_stage(target, stage if keeps_stage else 0),
                rate=rate,
            )
            for stage, rate in enumerate(self._copy.parts(flow.rate, state))
        ]

    def _in_stage(self, members: Members, stage: int) -> Members:
        return tuple((self._copy.positions[state][stage], count) for state, count in members)

    def _wait(self, entry: int, name: str, flow: Transition, moved: Transition) -> Transition:
        """The flow out of the last stage. Those between the stages are noted."""
        state = flow.source[0][0]
        positions = self._copy.positions[state]
        if (flow.stages or 1) != len(positions):
            raise BadFunction(_why_no_stages(name, flow.stages, self._labels[state], len(positions)))
        if not flow.stages:
            return moved
        if self._waits.setdefault(state, name) != name:
            raise BadFunction(
                f"the flows {self._waits[state]} and {name} both leave {self._labels[state]} after a wait, "
                "but a state has one wait. Split those who enter between two states."
            )
        targets = [*(((i, 1),) for i in positions[1:]), moved.target]
        steps = [
            moved.as_stage(self._copy.graph, name, i, target, flow.stages)
            for i, target in zip(positions, targets, strict=True)
        ]
        self._progress.setdefault(entry, []).extend(steps[:-1])
        return steps[-1]

    def summed(self, node: int, summands: Sequence[Summand] | None) -> int:
        """The copy of a node. One that was a sum of flows is written as the sum of what they have become."""
        if not summands:
            return self._copy.new[node]
        graph = self._copy.graph
        terms: list[int] = []
        for position, is_input in summands:
            terms += (
                graph.leaves("input", 1, position) if is_input else [f.rate for f in self._parts[position]]
            )
        return weighted_sum(graph, [(1, term) for term in terms])

    def transitions(self, sums: FlowSums) -> list[Transition]:
        transitions: list[Transition] = []
        for old, parts in zip(self._old, self._parts, strict=True):
            if old.each is None:
                transitions += parts
            else:
                transitions += [parts[0]._replace(each=self.summed(old.each, sums.of_each(old.each)))]
        return transitions + [step for steps in self._progress.values() for step in steps]

    def names(self) -> Layout:
        names = self._names
        paths = [unused_name(f"{names.paths[entry]}_progress", names.paths) for entry in self._progress]
        shapes = [
            (*names.shapes[entry], len(steps) // len(names.span(entry)))
            for entry, steps in self._progress.items()
        ]
        return Layout.joined(
            "flow", [("", staged_layout(names, self._counts)), ("", Layout("flow", paths, shapes))]
        )


def _why_no_stages(flow: str, stages: int, state: str, found: int) -> str:
    if found == 1:
        return (
            f"the flow {flow} has stages={stages}, which was not known when the machine was made, as flows "
            "failed then or gave another number. If an input is a vector, give its port a type with a size."
        )
    wait = f"stages={stages}" if stages else "a fixed wait"
    return f"the flow {flow} has {wait}, but {state} is divided into {found} stages. A state has one wait."
