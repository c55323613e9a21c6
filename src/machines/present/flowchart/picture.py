"""A chart as a Graphviz graph."""

import html

import graphviz

from machines.present.flowchart.grid import (
    DRIFT_SIZE,
    MATH_FONTS,
    NAME_SIZE,
    TEXT_FONTS,
    TEXT_SIZE,
    TITLE_SIZE,
    Rect,
    drift_line,
    node_size,
)
from machines.present.flowchart.parts import Chart, Compartment
from machines.present.flowchart.routes import Bezier, ChartLayout, layout_of
from wiring.drawing import INK, OUTLINE, QUIET, escape

_INFECTION_COLOUR = "#D55E00"
_ARROWHEAD_LENGTH = 8
_FILLS = {False: "white", True: "#fbe3d2"}
# Placing takes time as the square of the number of curves. Beyond the first limit, Graphviz does it roughly.
_MOST_PLACED, _MOST_DRAWN = 90, 1500
# More dashed lines than this cannot be followed by eye.
_MOST_DASHED = 10
# By how much the distances between compartments grow, in turn, until no label is touched.
_ROOMS = (1, 1.4, 1.9)
_MOST_LEGEND_LINES = 40


def to_graphviz(chart: Chart) -> graphviz.Digraph:
    count = len(chart.compartments) + len(chart.arrows) + len(chart.infections)
    if not chart.compartments:
        raise ValueError("this machine has no states, so it has no compartments to draw.")
    if count > _MOST_DRAWN:
        raise ValueError(
            f"a chart of {len(chart.compartments):,} compartments and {len(chart.arrows):,} flows could "
            "not be read. Draw one box at a time, or write what is alike as array states or with stratify."
        )
    chart, layout = arranged(chart)
    program = "nop2" if layout else "sfdp"
    graph = graphviz.Digraph(
        "flows",
        graph_attr={
            "layout": program,
            "pad": "0.15",
            "overlap": "true" if layout else "scale",
            "fontname": TEXT_FONTS,
        },
        node_attr={"shape": "box", "fontname": MATH_FONTS, "fontsize": str(NAME_SIZE), "color": OUTLINE},
        edge_attr={"fontname": MATH_FONTS, "fontsize": str(TEXT_SIZE), "arrowsize": "0.7", "color": INK},
    )
    ids = {path: f"n{k}" for k, path in enumerate(chart.compartments)}
    for path, compartment in chart.compartments.items():
        place = {"pos": _points(layout.nodes[path].centre)} if layout else {}
        tooltip = _tooltip(f"{path}: {compartment.note}" if compartment.note else path)
        graph.node(ids[path], tooltip=tooltip, **_node(compartment), **place)
    if layout:
        _add_frames(graph, chart, layout, ids)
    _add_arrows(graph, chart, layout, ids)
    if key := _key(chart):
        graph.body.append(f"\tlabel=<{key}>\n")
    return graph


def arranged(chart: Chart) -> tuple[Chart, ChartLayout | None]:
    """The fullest form of the chart in which nothing touches a label, with its layout.

    A crowded chart first gets more room. Then names stand in for its formulas, and at last the legend for its
    dashed lines. A very large chart gets no layout, and is left to Graphviz.
    """
    if len(chart.infections) > _MOST_DASHED:
        chart = chart.without_dashed_lines()
    if len(chart.compartments) + len(chart.arrows) + len(chart.infections) > _MOST_PLACED:
        return chart, None
    named = chart.with_names()
    attempts = [(chart, room) for room in _ROOMS[:2]]
    attempts += [(named, room) for room in _ROOMS if (named, room) not in attempts]
    if chart.infections:
        attempts.append((named.without_dashed_lines(), _ROOMS[1]))
    tried = []
    for form, room in attempts:
        layout = layout_of(form, room)
        if not layout.collisions():
            return form, layout
        tried.append((form, layout))
    return min(tried, key=lambda attempt: attempt[1].collisions())


def _key(chart: Chart) -> str:
    """The legend under the chart: its own lines, and then the meanings of the styles that it uses."""
    shown = {
        "shaded: infected": any(each.is_infected for each in chart.compartments.values()),
        "dashed: who infects whom": chart.infections,
        "coloured: infections": any(arrow.is_coloured for arrow in chart.arrows),
        "heavy: a fixed wait": any(arrow.waits for arrow in chart.arrows),
        "deep: many drawn as one": any(each.is_many for each in chart.compartments.values()),
    }
    lines = chart.legend
    if len(lines) > _MOST_LEGEND_LINES:
        lines[_MOST_LEGEND_LINES:] = [f"and {len(lines) - _MOST_LEGEND_LINES:,} more"]
    rows = [f'<FONT POINT-SIZE="11" COLOR="{INK}">{line}</FONT>' for line in lines]
    if styles := "   ·   ".join(text for text, is_shown in shown.items() if is_shown):
        rows.append(f'<FONT POINT-SIZE="10" COLOR="{QUIET}">{styles}</FONT>')
    cells = "".join(f'<TR><TD ALIGN="LEFT">{row}</TD></TR>' for row in rows)
    return cells and f'<TABLE BORDER="0" CELLSPACING="0"><TR><TD HEIGHT="6"></TD></TR>{cells}</TABLE>'


def _node(compartment: Compartment) -> dict[str, str]:
    size = node_size(compartment)
    style = {"width": f"{size.real / 72:.3f}", "height": f"{size.imag / 72:.3f}", "fixedsize": "shape"}
    if not compartment.text:
        return style | {"shape": "point", "color": INK}
    drift = (
        f'<BR/><FONT POINT-SIZE="{DRIFT_SIZE}">{drift_line(compartment)}</FONT>' if compartment.drift else ""
    )
    return style | {
        "label": f"<<I>{compartment.text}{drift}</I>>",
        "shape": "box3d" if compartment.is_many else "box",
        "style": "filled" if compartment.is_many else "filled,rounded",
        "fillcolor": _FILLS[compartment.is_infected],
    }


def _add_frames(graph: graphviz.Digraph, chart: Chart, layout: ChartLayout, ids: dict[str, str]) -> None:
    for k, (box, wall) in enumerate(layout.walls.items()):
        title, note = chart.frames[box]
        note = f'<FONT COLOR="{QUIET}">  {note}</FONT>' if note else ""
        style = {
            "label": f"<<B>{title}</B>{note}>",
            "bb": _corners(wall),
            "lp": _points(layout.titles[box].centre),
            "fontsize": str(TITLE_SIZE),
            "fontcolor": INK,
            "style": "rounded,filled",
            "color": "#a9b2bd",
            "fillcolor": "#eef1f5" if box.count(".") % 2 else "#f7f8fa",
        }
        cluster = graphviz.Digraph(f"cluster{k}", graph_attr=style)
        for path in (path for path, compartment in chart.compartments.items() if compartment.box == box):
            cluster.node(ids[path])
        graph.subgraph(cluster)


def _add_arrows(
    graph: graphviz.Digraph, chart: Chart, layout: ChartLayout | None, ids: dict[str, str]
) -> None:
    def end(path: str | None, k: int, side: int) -> str:
        """Graphviz needs a node even where an arrow comes from nowhere."""
        if path is None:
            place = {"pos": _points(layout.curves[k].controls[side])} if layout else {}
            graph.node(f"none{k}", shape="point", style="invis", width="0.01", **place)
        return f"none{k}" if path is None else ids[path]

    heads = []
    for k, arrow in enumerate(chart.arrows):
        style = {"tooltip": _tooltip(arrow.name), "penwidth": "2.4" if arrow.waits else "1.1"}
        style |= {"color": _INFECTION_COLOUR} if arrow.is_coloured else {}
        is_headless = arrow.target is not None and not chart.compartments[arrow.target].text
        style |= {"arrowhead": "none"} if is_headless else {}
        style |= {"label": f"<<I>{arrow.text}</I>>"} if arrow.text else {}
        if layout:
            style |= {"pos": _spline(layout.curves[k], not is_headless)}
            style |= {"lp": _points(layout.labels[k].centre)} if arrow.text else {}
        tail, head = end(arrow.source, k, 0), end(arrow.target, k, 3)
        heads.append(head)
        graph.edge(tail, head, **style)
    for k, (cause, at) in enumerate(chart.infections, len(chart.arrows)):
        place = {"pos": _spline(layout.curves[k], True)} if layout else {}
        head = ids[at] if isinstance(at, str) else heads[at]
        graph.edge(ids[cause], head, style="dashed", color=_INFECTION_COLOUR, arrowhead="vee", **place)


def _tooltip(name: str) -> str:
    # Graphviz reads backslashes here twice, so they are shown as a sign that looks the same.
    return html.escape(html.unescape(escape(name.replace("\\", "∖").replace("\n", " "))), quote=False)


def _spline(curve: Bezier, has_head: bool) -> str:
    """The line stops where the arrowhead begins."""
    *first, pull, tip = curve.controls
    if not has_head:
        return _points(*_in_pieces(*curve.controls))
    back = _ARROWHEAD_LENGTH * (pull - tip) / (abs(pull - tip) or 1)
    return f"e,{_points(tip, *_in_pieces(*first, pull + back / 2, tip + back))}"


def _in_pieces(*controls: complex) -> list[complex]:
    """The same curve as two halves (de Casteljau), since Graphviz leaves room for every control point."""
    a, b, c, d = controls
    left, middle, right = (a + b) / 2, (b + c) / 2, (c + d) / 2
    before, after = (left + middle) / 2, (middle + right) / 2
    return [a, left, before, (before + after) / 2, after, right, d]


def _corners(rect: Rect) -> str:
    return f"{_points(complex(rect.left, rect.bottom))},{_points(complex(rect.right, rect.top))}"


def _points(*points: complex) -> str:
    """Graphviz has y upward."""
    return " ".join(f"{point.real:.2f},{-point.imag:.2f}" for point in points)
