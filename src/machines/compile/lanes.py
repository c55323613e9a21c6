"""Routines that work on several runs at once, one in each lane of the processor's vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

from machines.compile.fused import write_fused
from machines.compile.instructions import Writer
from machines.compile.jit import compiled
from machines.compile.program import Plan
from machines.expression.graph import Graph

# The bits of a float, read as an integer, are nearly a straight line in its logarithm.
_OCTAVE, _BIAS = 2.0**23, 127.0


class _LaneWriter(Writer):
    def operation(self, op: str, args: Sequence[str], data: Any = None) -> str:
        name = super().operation(op, args, data)
        if op in ("add", "subtract", "multiply"):
            self.lines[-1] = self.lines[-1].replace(f" {self.real} ", f" contract {self.real} ", 1)
        return name

    def _op_larger(self, a: str, b: str) -> str:
        """One instruction, where `maximum` takes several to pass on a NaN. With a NaN, this gives b."""
        return self.select(self.compare("ogt", a, b), a, b)

    def _op_rough_log2(self, a: str) -> str:
        floats, words = self.wide("float"), self.wide("i32")
        bits = self.value(f"bitcast {floats} {self.value(f'fptrunc {self.real} {a} to {floats}')} to {words}")
        whole = self.value(f"sitofp {words} {bits} to {self.real}")
        return self.operation("dot", (whole, self.number(1 / _OCTAVE), self.number(-_BIAS), self.number(1)))

    def _op_rough_exp2(self, a: str) -> str:
        floats, words = self.wide("float"), self.wide("i32")
        whole = self.operation("dot", (a, self.number(_OCTAVE), self.number(_BIAS), self.number(_OCTAVE)))
        bits = self.value(
            f"bitcast {words} {self.value(f'fptosi {self.real} {whole} to {words}')} to {floats}"
        )
        return self.value(f"fpext {floats} {bits} to {self.real}")


class LaneProgram:
    """As `Program`, for a small graph with no tables or calls. Each number in memory is a row of lanes."""

    def __init__(
        self, graph: Graph, routines: Mapping[str, Sequence[int]], parameters: int, lanes: int
    ) -> None:
        plan, writer = Plan(graph, routines, parameters), _LaneWriter(lanes)
        for name, (roots, order, _) in plan.routines.items():
            write_fused(writer, name, plan.nodes, order, roots, {} if name == "prepare" else plan.fixed)
        self._code = compiled(writer.text())
        self.addresses = {name: self._code.address(name) for name in plan.routines}
        self.lanes, self.slots, self.first_fixed = lanes, plan.memory.size, plan.first_fixed
