"""A small graph as straight-line code: wires and boxes leave no trace in it."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from machines.compile.instructions import SIGNATURE, Writer
from machines.expression.graph import Node


def write_nodes(
    writer: Writer,
    nodes: Sequence[Node],
    order: Iterable[int],
    roots: Sequence[int],
    leaf: Callable[[int], str],
) -> list[str]:
    """Compute the nodes of `order`, and return the roots' names. `leaf` loads any other node."""
    names: dict[int, str] = {}

    def name(node: int) -> str:
        if node not in names:
            op, _, data = nodes[node]
            names[node] = writer.number(data) if op == "const" else leaf(node)
        return names[node]

    for node in order:
        op, args, data = nodes[node]
        names[node] = writer.operation(op, [name(arg) for arg in args], data)
    return [name(root) for root in roots]


def write_fused(
    writer: Writer,
    title: str,
    nodes: Sequence[Node],
    order: Iterable[int],
    roots: Sequence[int],
    slots: Mapping[int, int],
    is_optimised: bool = True,
) -> None:
    """Write a whole routine. `slots` says where in memory the nodes lie that were computed before the run."""

    def leaf(node: int) -> str:
        op, _, data = nodes[node]
        if op == "time":
            return "%t"
        return writer.load("%y" if op == "state" else "%v", slots.get(node, data))

    writer.write(f"define void @{title}({SIGNATURE}) {'' if is_optimised else 'noinline optnone'} {{")
    for i, result in enumerate(write_nodes(writer, nodes, order, roots, leaf)):
        writer.store(result, "%out", i)
    writer.write("ret void", "}")
