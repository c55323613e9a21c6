"""Compiling a graph that may be the unfolding of a smaller one."""

from collections.abc import Mapping, Sequence

from machines.compile.instructions import Writer
from machines.compile.memory import Indices, Memory
from machines.compile.program import Program
from machines.expression.graph import Graph
from machines.replicas.loops import CopyLoops
from machines.replicas.unfolded_graph import UnfoldedGraph


def compile_program(
    graph: Graph, routines: Mapping[str, Sequence[int]], parameters: int, is_hot: bool = True
) -> Program:
    """A `Program` that uses the folded form of the graph, if it has one that covers the routines.

    Calling `Program` itself gives the same numbers, but it first makes a node for every copy.
    """
    if not isinstance(graph, UnfoldedGraph):
        return Program(graph, routines, parameters, is_hot)
    if not all(map(graph.origins, routines.values())):
        return Program(graph.copy(), routines, parameters, is_hot)
    if graph.copies.sizes:
        return _LoopProgram(graph, routines, parameters, is_hot)
    with_products, folded_routines = graph.refolded(routines)
    return Program(with_products, folded_routines, parameters, is_hot)


class _LoopProgram(Program):
    """A program whose routines are loops over the copies of each kind of box."""

    def write_routines(
        self, writer: Writer, indices: Indices, graph: Graph, routines: Mapping[str, Sequence[int]]
    ) -> dict[str, str]:
        assert isinstance(graph, UnfoldedGraph)
        memory = Memory(self.parameters)
        loops = CopyLoops(writer, graph, memory, indices)
        titles = {name: f"routine{i}" for i, name in enumerate(routines)}
        for name, roots in routines.items():
            loops.write(titles[name], roots)
        loops.write_prepare("prepare")
        self.cost, self.initial_memory, self.tables = loops.cost, memory.initial(), tuple(loops.tables)
        return titles | {"prepare": "prepare"}
