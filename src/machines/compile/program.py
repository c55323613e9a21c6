"""Routines compiled from a graph. Parameters and tables are data, so changing them compiles nothing."""

from collections.abc import Mapping, Sequence
from ctypes import CFUNCTYPE, c_double, c_void_p

from machines.compile.forest import MOST_ARGUMENTS
from machines.compile.fused import write_fused
from machines.compile.instructions import Writer
from machines.compile.memory import Indices
from machines.compile.plan import ProgramPlan, PythonCall
from machines.compile.rolled import Roller
from machines.expression.graph import Graph
from machines.expression.tables import Array, Table
from machines.native.jit import compiled
from wiring import collector_paused

# A routine of more nodes than this is written as loops, because straight-line code would compile slowly.
LARGEST_FUSED = 1500
# Optimising this many lines of LLVM takes some 50 ms, which a program that is seldom run does not repay.
_LONG_CODE = 800
# Nor does a routine "prepare" of this many nodes, since it is run only once in each run.
_LONG_PREPARATION = 200

_Routine = CFUNCTYPE(None, c_double, c_void_p, c_void_p, c_void_p, c_void_p)


class Program:
    """Machine code for some routines, a routine being a list of nodes. A `Workspace` runs them.

    Every routine is a function of (t, states, memory, results, context). The memory starts with the
    parameters. If there is a routine "prepare", it must be run before the others.

    Attributes:
        addresses: Where each routine's code lies.
        functions: The same for Python to call, with the addresses of the four arrays.
        sizes: The number of each routine's results.
        parameters: The number of parameters.
        initial_memory: The memory before the parameters are put in.
        first_fixed: The place in memory of the results of "prepare".
        indices: The whole numbers through which its loops find what they read.
        tables: The tables that it reads, or their names.
        reads_rows: Whether it reads whole rows of a table.
        calls: Each call of Python, by the place in memory of its arguments.
        cost: About how many operations all its routines but "prepare" take together.
    """

    initial_memory: Array
    tables: tuple[Table | str, ...]
    cost: int
    first_fixed = 0
    reads_rows = False

    def __init__(
        self, graph: Graph, routines: Mapping[str, Sequence[int]], parameters: int, is_hot: bool = True
    ) -> None:
        """One that `is_hot` runs many thousands of times, and so repays a longer compilation."""
        self._largest_fused = LARGEST_FUSED if is_hot else LARGEST_FUSED // 4
        self.parameters = parameters
        self.sizes = {name: len(roots) for name, roots in routines.items()}
        self.calls: dict[int, PythonCall] = {}
        writer, indices = Writer(), Indices()
        with collector_paused():
            titles = self.write_routines(writer, indices, graph, routines)
        self.indices = indices.array()
        text = writer.text()
        self._code = compiled(text) if is_hot or text.count("\n") < _LONG_CODE else compiled(text, 0)
        self.addresses = {name: self._code.address(title) for name, title in titles.items()}
        self.functions = {name: _Routine(address) for name, address in self.addresses.items()}

    def write_routines(
        self, writer: Writer, indices: Indices, graph: Graph, routines: Mapping[str, Sequence[int]]
    ) -> dict[str, str]:
        """Write a function for each routine, and return their names. `replicas` writes loops instead."""
        plan = ProgramPlan(graph, routines, self.parameters)
        roller = Roller(writer, plan.nodes, plan.memory, indices)
        titles = {name: f"routine{i}" for i, name in enumerate(plan.routines)}
        self.cost = plan.product_cost
        for name, (roots, order, leaves) in plan.routines.items():
            is_preparing = name == "prepare"
            is_small = len(order) + len(leaves) + len(roots) <= self._largest_fused
            if is_small and all(len(plan.nodes[node][1]) <= MOST_ARGUMENTS for node in order):
                slots = {} if is_preparing else plan.fixed
                is_optimised = not is_preparing or len(order) < _LONG_PREPARATION
                write_fused(writer, titles[name], plan.nodes, order, roots, slots, is_optimised)
            else:
                plan.memory.slots |= plan.fixed
                roller.write(titles[name], order, roots, leaves, packs=not is_preparing)
            if not is_preparing:
                self.cost += len(order)
        if roller.packing:
            roller.write_packing("packing", after=titles.get("prepare"))
            titles["prepare"] = "packing"
        self.initial_memory = plan.memory.initial()
        self.first_fixed = plan.first_fixed
        self.tables = tuple(plan.tables)
        self.calls = plan.calls
        self.reads_rows = bool(plan.rows)
        return titles
