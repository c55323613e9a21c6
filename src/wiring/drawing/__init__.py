"""From a diagram to its picture: scene, summary, plan, heights, untangling, routes, picture."""

from wiring.drawing.markup import INK, OUTLINE, QUIET, escape
from wiring.drawing.picture import draw, to_graphviz, to_svg, write

__all__ = ["INK", "OUTLINE", "QUIET", "draw", "escape", "to_graphviz", "to_svg", "write"]
