"""A jump process with the numbers of one problem: what all its runs share, and none of them changes."""

import math
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from machines.compile.workspace import Workspace
from machines.expression.tables import Array
from machines.integrate.problem import Problem
from machines.stochastic.code import JumpCode
from machines.stochastic.samplers.exact import exact
from machines.stochastic.samplers.leap import leap
from machines.stochastic.samplers.runs import drive
from machines.stochastic.samplers.state import CAREFUL, COUPLED, MOVE
from machines.stochastic.samplers.waits import Stage
from machines.stochastic.whole import Rounding

# A wait at a speed of 0.
_NEVER = 1e100


class Plan:
    """Flows are numbered as `code.flows` lists them. `problem` starts from whole individuals."""

    def __init__(self, problem: Problem, is_leaping: bool) -> None:
        self.system, self.is_leaping = problem.system, is_leaping
        code = self.code = JumpCode.of(problem.system)
        self.problem, self.process = problem, code.process
        count = len(code.flows)
        self.sizes = self._values("sizes", [flow.size for flow in code.flows], np.zeros(problem.system.size))
        for j in np.flatnonzero(~((self.sizes > 0) & (self.sizes < math.inf)))[:1]:
            raise ValueError(f"the size of the flow {code.names[j]} must be above 0, not {self.sizes[j]:g}.")
        self.amounts = code.counts * self.sizes[code.flow_of]
        self.members = self._members()
        self.rounded = Rounding(self.members, code.states, code.states[code.starts[code.flow_of]])

        start = np.pad(problem.start, (0, problem.system.size - len(problem.start)))
        for i in np.flatnonzero((start < 0) & (self.members > 0))[:1]:
            raise ValueError(
                f"{self.system.label(i)} counts individuals, so it cannot start at {start[i]:g}."
            )
        self.start = self.rounded(start, lambda _: 0.5)
        self.problem = replace(problem, start=self.start[: len(problem.start)])

        def any_entry(has: Any) -> Any:
            return np.bincount(code.flow_of, has[code.states], count) > 0

        is_careful = any_entry((self.members != 1) | (code.stage_of >= 0))
        self.kinds = COUPLED * any_entry(code.is_coupled) | CAREFUL * is_careful | MOVE * code.is_move
        self.stages = self._stages()
        # Compiled now, and not under a progress bar.
        self.method, _ = (leap if is_leaping else exact)().address, drive()

    def _values(self, key: str, nodes: list[Any], y: Array) -> Array:
        """Of nodes that read no past, an instant before the start."""
        problem, start = self.problem, self.problem.span[0]
        workspace = Workspace(self.code.program(key, nodes), problem.values, problem.tables)
        return workspace("values", start - 1e-15 * max(abs(start), 1), y)

    def _members(self) -> Array:
        """One individual of a state is the least size among its flows."""
        code, unit = self.code, np.full(self.system.size, math.inf)
        np.minimum.at(unit, code.states, self.sizes[code.flow_of])
        unit[self.process.continuous] = math.inf
        members: Array = 1 / unit
        members = np.where(abs(members - np.rint(members)) < 1e-12 * members, np.rint(members), members)
        moved = self.sizes[code.flow_of] * members[code.states]
        is_wait = (code.flow_of >= len(self.process.order)) & (code.counts < 0)
        for e in np.flatnonzero((abs(moved - np.rint(moved)) > 1e-9 * moved) | (is_wait & (moved > 1.5)))[:1]:
            j, i = code.flow_of[e], code.states[e]
            raise ValueError(
                f"the flow {code.names[j]} has the size {self.sizes[j]:g}, but another flow says that one "
                f"individual of {self.system.label(i)} is {unit[i]:g}. Give them the same size."
            )
        return members

    def _stages(self) -> Any:
        waits, flows, (start, end) = self.process.waits, self.process.flows, self.problem.span
        stages = (Stage * len(waits))()
        if not waits:
            return stages
        nodes = list(chain(*((flows[each.flow].after, flows[each.flow].speed, each.exit) for each in waits)))
        numbers = self._values("waits", nodes, self.start).reshape(-1, 3).tolist()
        for k, (wait, (after, speed, exit_rate)) in enumerate(zip(waits, numbers, strict=True)):
            flow = len(self.process.order) + k
            if not (after >= 0 and speed >= 0 and (after > 0 or wait.clock < 0)):
                raise ValueError(
                    f"the flow {self.code.names[flow]} has the wait {after:g} and the speed {speed:g}. "
                    "Neither may be negative, and a wait whose speed varies must be above 0."
                )
            duration = min(after / speed, _NEVER) if speed else _NEVER
            least = 1e-12 * (end - start) if self.is_leaping else 0.0
            length = after if wait.clock >= 0 else max(duration, least, 1e-300)
            decay = exit_rate * duration if speed else math.inf
            stages[k] = Stage(wait.state, flow, wait.clock, wait.added, length=length, decay=decay)
        return stages

    def complaint(self, flow: int, t: float, x: Array, tables: Any) -> str:
        """Which rate is negative or not a number. `flow` is one that it could be, or −1."""
        system, code, values = self.system, self.code, self.problem.values
        first = len(system.signals) - len(code.flows)
        nodes = [system.signals[first + k] for k in self.process.order]
        program = system.program_for("the rates of flows", lambda: nodes)
        rates = Workspace(program, values, tables)("values", t, x[: system.size], lenient=True)
        j = int(np.argmin(np.where(np.isfinite(rates), rates, -math.inf)))
        if 0 <= rates[j] < math.inf:
            return f"the rate of the flow {code.names[max(flow, 0) if flow >= 0 else j]} turns negative."
        return (
            f"the rate of the flow {code.names[j]} is {rates[j]:g}, but a rate must be finite and at least 0."
        )
