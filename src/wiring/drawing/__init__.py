"""The picture of a wiring diagram, as a layered graph drawing (Sugiyama, Tagawa and Toda 1981).

The steps, each in a module of its own:

1. `scene` lists the boxes, ports and wires to show.
2. `summary` merges boxes that differ only in name, and then others until the scene fits on a page.
3. `layers` gives each box a column, and each wire a vertex in every column that it passes.
4. `heights` orders each column from top to bottom, and `order` sorts the boxes that are alike.
5. `routes` gives the columns their widths and the wires their curves.
6. `picture` writes all this as a Graphviz graph, with labels from `markup`, and `engine` renders it.
"""

from wiring.drawing.engine import label_size
from wiring.drawing.markup import INK, OUTLINE, QUIET, escape
from wiring.drawing.picture import draw, to_graphviz, to_svg, write

__all__ = ["INK", "OUTLINE", "QUIET", "draw", "escape", "label_size", "to_graphviz", "to_svg", "write"]
