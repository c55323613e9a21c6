"""A jump process with its numbers and its method: what all its particles share, and none of them changes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from machines.compile.workspace import Workspace
from machines.expression.tables import Array, Index, Mask, Table
from machines.integrate.diagnostics import table_complaint
from machines.integrate.problem import Problem, SolverOptions
from machines.model.ticks import Tick
from machines.native.functions import Entry
from machines.native.view import View
from machines.stochastic.code import JumpCode
from machines.stochastic.process import MachinePass, between_jumps, between_steps
from machines.stochastic.rounding import Rounding
from machines.stochastic.samplers.driver import drive
from machines.stochastic.samplers.euler_multinomial import SAME_INSTANT, euler_multinomial
from machines.stochastic.samplers.gillespie import gillespie
from machines.stochastic.samplers.state import BINS, COHORTS, COUPLED, FOLLOWED, HEAP, KEEPS_WAIT, NOT_PLAIN
from machines.stochastic.samplers.tau_leaping import tau_leaping
from wiring import cached_property

# Even the smallest model takes minutes over so many leaps or steps.
MOST_STEPS = 1e9
# The length of a wait at a speed of 0.
_NEVER = 1e100


class StochasticMethod(NamedTuple):
    """One method of stochastic simulation.

    Attributes:
        jump_pass: Makes the system that holds between its jumps.
        sampler: Gives its compiled loop.
        wait_storage: How its stages keep their members' times.
    """

    jump_pass: MachinePass
    sampler: Callable[[], Entry[float]]
    wait_storage: int


STOCHASTIC_METHODS = {
    "exact": StochasticMethod(between_jumps, gillespie, HEAP),
    "leap": StochasticMethod(between_jumps, tau_leaping, BINS),
    "binomial": StochasticMethod(between_steps, euler_multinomial, COHORTS),
}


def check_method(method: str, dt: float | None, span: tuple[float, float]) -> None:
    """Refuse a method that does not exist, or a dt that does not go with it."""
    if not isinstance(method, str) or method not in STOCHASTIC_METHODS:
        raise ValueError(
            f'there is no method {method!r} for random runs. The methods are "exact", "leap" and "binomial".'
        )
    SolverOptions.checked("auto", 0, 0, dt, 0)
    if dt and method == "exact":
        raise ValueError('an exact run takes no steps, so dt goes with method="leap" or "binomial".')
    if dt is None and method == "binomial":
        raise ValueError(
            'method="binomial" takes fixed steps, so give dt, such as dt=0.25. Or use method="exact".'
        )
    if dt and (count := (span[1] - span[0]) / dt) > MOST_STEPS:
        steps = "leaps" if method == "leap" else "steps"
        raise ValueError(f"dt={dt:g} makes {count:.0e} {steps}, which would not finish.")


class Simulation:
    """A problem that was built with the method's `jump_pass`, made ready to simulate.

    Flows are numbered as `code.flows` lists them.

    Attributes:
        problem: The problem between jumps, whose initial values are not yet whole individuals.
        system: Its system.
        code: The stoichiometry and the compiled rates.
        method: A key of `STOCHASTIC_METHODS`.
        dt: The length of a step, the longest leap, or None.
        sampler: The address of the method's compiled loop.
        sizes: For each flow, how much of a state one individual is.
        amounts: For each entry of the stoichiometry, what one jump adds to its state.
        members: For each state, how many individuals one unit of it is, or 0 if it is continuous.
        flags: For each flow, its flags for the samplers.
        rounding: Makes states whole individuals.
    """

    def __init__(
        self, problem: Problem, method: str, dt: float | None, estimate_jumps: Callable[["Simulation"], float]
    ) -> None:
        """`estimate_jumps` says how many jumps one run will take. It is asked only if a run proves long."""
        self.problem = problem
        self.system = problem.system
        self.code = code = JumpCode.of(problem.system)
        self.method = method
        self.dt = None if dt is None else float(dt)
        self._estimate_jumps = estimate_jumps

        self.sizes = self._sizes_with(problem.values[None])[0]
        for j in np.flatnonzero(~((self.sizes > 0) & (self.sizes < math.inf)))[:1]:
            raise ValueError(f"the size of the flow {code.names[j]} must be above 0, not {self.sizes[j]:g}.")
        self._check_sizes_of_followers()
        self.amounts = code.counts * self.sizes[code.flow_of]
        self.members = self._members()
        self.flags = self._flags()
        self.rounding = Rounding(self.members, (code.states, code.states[code.starts[code.flow_of]]))
        # Both are compiled now, and not under a progress bar.
        self.sampler = STOCHASTIC_METHODS[method].sampler().address
        drive()

    @cached_property
    def expected_jumps(self) -> float:
        return self._estimate_jumps(self)

    def _evaluated(self, key: str, nodes: list[int], t: float, states: Array, values: Array | None) -> Array:
        """Nodes that read no past, an instant before t, for each row of the states and parameter vectors."""
        workspace = Workspace(self.code.program(key, nodes), self.problem.values, self.problem.tables)
        return workspace.rows("values", t - 1e-15 * max(abs(t), 1), states, values)

    def _sizes_with(self, values: Array) -> Array:
        nodes = [flow.size for flow in self.code.flows]
        return self._evaluated("sizes", nodes, self.problem.span[0], np.zeros((len(values), 1)), values)

    def check_same_sizes(self, values: Array) -> None:
        """Refuse rows of parameter vectors with which one individual would have another size."""
        if all(flow.size in self.system.graph.constants for flow in self.code.flows):
            return
        for j in np.flatnonzero((self._sizes_with(values) != self.sizes).any(axis=0))[:1]:
            raise ValueError(
                f"the size of the flow {self.code.names[j]} must be the same in every particle, but it reads "
                "a parameter that differs among them. Keep that parameter fixed."
            )

    def _check_sizes_of_followers(self) -> None:
        process = self.code.process
        sizes = self.sizes[np.argsort(self.code.positions)]
        for leader, _, _, follower in process.draws:
            if follower is not None and not math.isclose(sizes[follower], sizes[leader]):
                raise ValueError(
                    f"the flow {process.names[follower]} happens with each event of {process.names[leader]}, "
                    f"but its size is {sizes[follower]:g} and not {sizes[leader]:g}. Give them the same size."
                )

    def _members(self) -> Array:
        """One individual of a state is the least size among its flows."""
        code = self.code
        entry_sizes = self.sizes[code.flow_of]
        one = np.full(self.system.size, math.inf)
        np.minimum.at(one, code.states, entry_sizes)
        one[code.process.continuous] = math.inf
        members: Array = 1 / one
        members = np.where(abs(members - np.rint(members)) < 1e-12 * members, np.rint(members), members)

        moved = entry_sizes * members[code.states]
        is_fraction = abs(moved - np.rint(moved)) > 1e-9 * moved
        ends_a_wait = (code.flow_of >= len(code.process.order)) & (code.counts < 0)
        for entry in np.flatnonzero(is_fraction | (ends_a_wait & (moved > 1.5)))[:1]:
            flow = code.flow_of[entry]
            state = code.states[entry]
            raise ValueError(
                f"the flow {code.names[flow]} has the size {self.sizes[flow]:g}, but another flow says that "
                f"one individual of {self.system.label(state)} is {one[state]:g}. Give them the same size."
            )
        return members

    def _flags(self) -> Index:
        code = self.code

        def changes_any(states: Mask) -> Mask:
            return np.bincount(code.flow_of, states[code.states], len(code.flows)) > 0

        is_not_plain = changes_any((self.members != 1) | (code.stage_of >= 0))
        flags = (
            COUPLED * changes_any(code.is_coupled) | NOT_PLAIN * is_not_plain | KEEPS_WAIT * code.keeps_wait
        )
        return np.asarray(flags | FOLLOWED * code.is_followed, dtype=np.int64)

    def whole(self, states: Array) -> Array:
        """Rows of states as whole individuals. Hidden states that the rows lack are added as 0."""
        padded = np.zeros((len(states), self.system.size))
        padded[:, : states.shape[1]] = states
        for row, i in np.argwhere((padded < 0) & (self.members > 0))[:1]:
            raise ValueError(
                f"{self.system.label(i)} counts individuals, so it cannot start at {padded[row, i]:g}."
            )
        return self.rounding.nearest(padded)

    def stage_numbers(self, t: float, states: Array, values: Array | None) -> Array:
        """For each row of states and for each stage, the `length` and the `decay` of a `WaitingStage`."""
        process = self.code.process
        if not process.waits:
            return np.empty((len(states), 0, 2))
        flows = [process.flows[wait.flow] for wait in process.waits]
        nodes = [*(f.after for f in flows), *(f.speed for f in flows), *(w.exit_rate for w in process.waits)]
        numbers = self._evaluated("waits", [node or 0 for node in nodes], t, states, values)
        after, speed, exit_rate = np.split(numbers, 3, axis=1)

        has_clock = np.array([wait.clock >= 0 for wait in process.waits])
        is_valid = (after >= 0) & (speed >= 0) & ((after > 0) | ~has_clock)
        has_failed = np.isnan(states).any(axis=1, keepdims=True)
        for row, k in np.argwhere(~(is_valid | has_failed))[:1]:
            raise ValueError(
                f"the flow {process.names[process.waits[k].flow]} has the wait {after[row, k]:g} and the "
                f"speed {speed[row, k]:g}. Neither may be negative, and a wait whose speed varies must be "
                "above 0."
            )
        with np.errstate(all="ignore"):
            duration = np.where(speed > 0, np.minimum(after / speed, _NEVER), _NEVER)
            decay = np.where(speed > 0, exit_rate * duration, math.inf)
        # The samplers divide by the length, and tau-leaping counts the span in bins.
        start, end = self.problem.span
        shortest = max(1e-12 * (end - start) if self.method == "leap" else 0.0, 1e-300)
        return np.stack([np.where(has_clock, after, np.maximum(duration, shortest)), decay], axis=-1)

    def is_reachable(self, times: Array) -> Mask:
        """Whether a particle can stop at each time. Fixed steps stop only after a whole number of them."""
        if self.method != "binomial" or self.dt is None:
            return np.ones(len(times), dtype=bool)
        steps = (times - self.problem.span[0]) / self.dt
        # This is a little stricter than the sampler, so that the two never disagree by rounding.
        return np.asarray(abs(steps - np.rint(steps)) < 0.9 * SAME_INSTANT)

    def check_reachable(self, times: Array, describe: Callable[[int], str]) -> None:
        """Refuse a time at which no step ends. `describe(i)` says what the time at position i is."""
        for i in np.flatnonzero(~self.is_reachable(times))[:1]:
            assert self.dt is not None
            start = self.problem.span[0]
            raise ValueError(
                f"steps of dt={self.dt:g} from t = {start:.10g} cannot reach {describe(int(i))}: "
                f"t = {times[i]:.10g} lies {(times[i] - start) / self.dt:.10g} steps after the start. "
                "Choose a dt that divides the time from the start."
            )

    @property
    def has_equations(self) -> bool:
        """Whether the solver is always needed: for a continuous state, a lag, a condition or a tick."""
        system = self.system
        has_ticks = any(isinstance(event, Tick) for event in self.problem.events)
        return bool(len(self.code.continuous) or system.delayed or system.conditions or has_ticks)

    def has_timed_event(self, since: float, until: float, values: Array | None) -> bool:
        """Whether an event may fall after `since` and by `until`, given any rows of parameter vectors."""
        if values is not None and any(callable(event.at) for event in self.problem.events):
            return True
        return bool(np.any((since < self._event_times) & (self._event_times <= until)))

    @cached_property
    def _event_times(self) -> Array:
        pairs = zip(self.system.triggers, self.problem.events, strict=True)
        graph, values = self.system.graph, self.problem.values
        return np.array(
            [t for trigger, event in pairs for t in replace(trigger, event=event).at(graph, values)]
        )

    def explain_bad_rate(
        self, flow: int, t: float, states: Array, values: Array, tables: Mapping[str, Table | View]
    ) -> str:
        """Say which rate is negative or not finite. `flow` is the one that the sampler suspects, or −1."""
        code = self.code

        def evaluated(key: str, nodes: list[int]) -> Array:
            program = self.system.program_for(key, lambda: nodes)
            return Workspace(program, values, tables)("values", t, states, lenient=True)

        if flow >= 0 and code.positions[flow] in code.process.followers:
            return f"the share of the flow {code.names[flow]} must be from 0 to 1."
        if self.method == "binomial":
            graph = self.system.graph
            reads = graph.find(code.rates, "table")
            arguments = evaluated("the arguments of tables", [graph.nodes[node][1][0] for node in reads])
            found = evaluated("the values of tables", reads)
            for k in np.flatnonzero(np.isnan(found) & np.isfinite(arguments))[:1]:
                return table_complaint(self.system, tables, reads[k], arguments[k], arguments[k])
            if flow >= len(code.process.order):
                return f"the speed of the flow {code.names[flow]} is negative or not a number."

        rates = evaluated("the rates of flows", code.rates[: len(code.process.order)])
        worst = int(np.argmin(np.where(np.isfinite(rates), rates, -math.inf)))
        if not 0 <= rates[worst] < math.inf:
            return (
                f"the rate of the flow {code.names[worst]} is {rates[worst]:g}, but a rate must be finite "
                "and at least 0."
            )
        if flow >= 0 and code.flows[flow].noise is not None:
            return f"the noise of the flow {code.names[flow]} must be finite and at least 0."
        return f"the rate of the flow {code.names[flow if flow >= 0 else worst]} turns negative."
