"""Ports match by name, so a picture may list them in the order in which their wires cross least."""

from dataclasses import replace
from math import inf
from statistics import fmean

from wiring.drawing.heights import Heights, places
from wiring.drawing.plan import Plan
from wiring.drawing.scene import Node, Path, Pin, Scene


def untangled(plan: Plan, heights: Heights) -> Plan:
    """Each pin sorted by the height that its wires come from or go to, unwired pins last."""
    pulls: dict[tuple[Path, bool, str], list[float]] = {}
    for link in plan.chains:
        chain = places(plan, link)
        # Outputs aim at boxes and inputs at pins: if both aimed at pins, crossed wires would swap twice.
        pulls.setdefault((link.tail, True, link.source), []).append(heights.y[chain[1][0], ""])
        pulls.setdefault((link.head, False, link.target), []).append(heights.y[chain[-2]])
    orders: dict[tuple[object, ...], list[str]] = {}

    def sort(path: Path, is_right: bool, side: dict[str, Pin]) -> dict[str, Pin]:
        if any(port.startswith("…") for port in side):
            return side
        order = sorted(side, key=lambda port: -fmean(pulls.get((path, is_right, port), [-inf])))
        # Like boxes in different clusters keep one order, so that they look alike.
        return {port: side[port] for port in orders.setdefault((path[-1], is_right, *side), order)}

    nodes = {p: Node(sort(p, False, n.left), sort(p, True, n.right)) for p, n in plan.scene.nodes.items()}
    return replace(plan, scene=Scene(nodes, plan.scene.links))
