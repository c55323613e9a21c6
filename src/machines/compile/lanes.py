"""Routines that work on several runs at once, one in each lane of the processor's vectors."""

import math
from collections.abc import Mapping, Sequence

from machines.compile.fused import write_fused
from machines.compile.instructions import Writer
from machines.compile.plan import ProgramPlan
from machines.expression.graph import Graph, NodeData
from machines.native.jit import compiled

# Each constant as a sum whose first part is short, so that its product with a whole number is exact
# (the argument reduction of Cody and Waite).
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926534682512, 1.2154201013012384e-10)
# Beyond this, that reduction loses digits.
_LARGEST_ANGLE = 1e6
# Beyond these, the exponential is no normal float.
_LEAST_EXPONENT, _GREATEST_EXPONENT = -708, 709
# Enough terms of the Taylor series for the last digit, once the argument is reduced.
_EXP_SERIES = [1 / math.factorial(n) for n in range(14)]
_SINE_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]


class _LaneWriter(Writer):
    """Writes LLVM instructions on vectors, with a few operations that only the lanes' step uses."""

    def operation(self, op: str, args: Sequence[str], data: NodeData = None) -> str:
        if op in ("exp", "sin", "cos"):
            # The C library takes one lane at a time, and would be most of the work of a seasonal model.
            return self._exp(args[0]) if op == "exp" else self._wave(args[0], 0.5 * (op == "cos"))
        name = super().operation(op, args, data)
        if op in ("add", "subtract", "multiply"):
            self.lines[-1] = self.lines[-1].replace(f" {self.real} ", f" contract {self.real} ", 1)
        return name

    def _line(self, a: str, slope: float, b: str) -> str:
        """a·slope + b."""
        return self.operation("add", (self.operation("multiply", (a, self.number(slope))), b))

    def _series(self, x: str, coefficients: Sequence[float]) -> str:
        """A polynomial in x, by Horner's rule."""
        total = self.number(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.operation("add", (self.operation("multiply", (total, x)), self.number(coefficient)))
        return total

    def _shifted(self, whole: str, offset: int, places: int) -> str:
        """The float whose bits are those of a whole number plus `offset`, moved to the left."""
        longs = self.wide("i64")
        # Adding 1.5·2⁵² leaves the whole number in the lowest bits of the float.
        low = self.operation("add", (whole, self.number(1.5 * 2**52 + offset)))
        low_bits = self.value(f"bitcast {self.real} {low} to {longs}")
        bits = self.value(f"shl {longs} {low_bits}, splat (i64 {places})")
        return self.value(f"bitcast {longs} {bits} to {self.real}")

    def _exp(self, x: str) -> str:
        """2ᵏ·exp(r), where x = k·log 2 + r."""
        k = self.operation("rint", [self.operation("multiply", (x, self.number(1 / math.log(2))))])
        r = self._line(k, -_LOG_2[1], self._line(k, -_LOG_2[0], x))
        near = self._series(r, _EXP_SERIES)
        value = self.operation("multiply", (near, self._shifted(k, 1023, 52)))
        value = self.select(self.compare("olt", x, self.number(_LEAST_EXPONENT)), self.number(0), value)
        return self.select(
            self.compare("ogt", x, self.number(_GREATEST_EXPONENT)), self.number(math.inf), value
        )

    def _wave(self, x: str, lead: float) -> str:
        """sin(x + lead·π) = ±sin(r), where x + lead·π = k·π + r.

        A huge angle gives NaN, which sends the run to the full solver.
        """
        k = self.operation("rint", [self._line(x, 1 / math.pi, self.number(lead))])
        turns = self.operation("subtract", (k, self.number(lead)))
        r = self._line(turns, -_PI[1], self._line(turns, -_PI[0], x))
        odd = self._series(self.operation("multiply", (r, r)), _SINE_SERIES)
        sign = self._call(
            f"llvm.copysign.v{self.lanes}f64", self.real, (self.number(1), self._shifted(k, 0, 63))
        )
        value = self.operation("multiply", (odd, self.operation("multiply", (sign, r))))
        is_huge = self.compare("ogt", self.operation("absolute", [x]), self.number(_LARGEST_ANGLE))
        return self.select(is_huge, self.number(math.nan), value)

    def _op_larger(self, a: str, b: str) -> str:
        """One instruction, where `maximum` takes several to pass on a NaN. With a NaN, this gives b."""
        return self.select(self.compare("ogt", a, b), a, b)


class LaneProgram:
    """Like `Program`, for a small graph with no tables or calls. Each number in memory is a row of lanes.

    Attributes:
        addresses: Where each routine's machine code lies, by name.
        lanes: The number of lanes.
        slots: The number of rows of memory that the routines need.
        first_fixed: The first of the rows that the routine "prepare" writes.
    """

    def __init__(
        self, graph: Graph, routines: Mapping[str, Sequence[int]], parameters: int, lanes: int
    ) -> None:
        plan, writer = ProgramPlan(graph, routines, parameters), _LaneWriter(lanes)
        for name, (roots, order, _) in plan.routines.items():
            write_fused(writer, name, plan.nodes, order, roots, {} if name == "prepare" else plan.fixed)
        self._code = compiled(writer.text())
        self.addresses = {name: self._code.address(name) for name in plan.routines}
        self.lanes = lanes
        self.slots = plan.memory.size
        self.first_fixed = plan.first_fixed
