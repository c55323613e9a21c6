"""From a diagram to its picture: scene, summary, plan, heights, untangling, routes, picture."""

from wiring.drawing.picture import draw, to_graphviz, to_svg, write

__all__ = ["draw", "to_graphviz", "to_svg", "write"]
