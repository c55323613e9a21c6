"""One of the page's plots. Bokeh reads `$$` in a title as HTML with TeX, so no name goes into one."""

import numpy as np
from bokeh.models import ColumnDataSource, HoverTool
from bokeh.models.text import PlainText
from bokeh.palettes import viridis
from bokeh.plotting import figure

from wiredyn.explorer.downloads import moments
from wiredyn.explorer.scenarios import Curves, Scenario

_NOW = "#0b62a4"
_BASELINE = "#8a8a8a"


def colours_of(curves: Curves) -> dict[str, str]:
    """A colour for each line. The palette's lightest end is left out, as it cannot be seen on white."""
    count = len(curves.lines)
    palette = viridis(count + 1 + count // 8) if count > 1 else [_NOW]
    return dict(zip(curves.lines, palette, strict=False))


class Plot:
    """Solid lines for the present run, and dashed ones for the baseline.

    Attributes:
        figure: What Bokeh draws.
    """

    def __init__(self, position: int, first_run: Scenario) -> None:
        is_dated = first_run.machine.day_zero is not None
        empty: dict[str, list[float]] = {"xs": [], "ys": [], "colour": [], "label": []}
        self._now = ColumnDataSource(dict(empty), name=f"curves{position}")
        self._baseline = ColumnDataSource(dict(empty))
        self._unit = ""
        plot = figure(
            name=f"plot{position}",
            sizing_mode="stretch_both",
            tools="",
            toolbar_location=None,
            x_axis_type="datetime" if is_dated else "linear",
            x_axis_label="date" if is_dated else "days",
            min_border_left=60,
        )
        style = {"xs": "xs", "ys": "ys", "color": "colour", "line_width": 2}
        dashed = plot.multi_line(source=self._baseline, line_dash="dashed", **style)
        solid = plot.multi_line(source=self._now, **style)
        plot.scatter(_abscissa(first_run)[:1], [0], alpha=0)  # So that the axis reaches 0.
        when = ("date", "$snap_x{%F}") if is_dated else ("day", "$snap_x{0.[00]}")
        self._hover = HoverTool(
            renderers=[solid, dashed],
            tooltips=[("", "@label"), when, ("value", "$snap_y{%.4g}")],
            formatters={"$snap_x": "datetime" if is_dated else "numeral", "$snap_y": "printf"},
            line_policy="nearest",
        )
        plot.add_tools(self._hover)
        plot.xaxis.ticker.desired_num_ticks = 4 if is_dated else 6  # Dates need more room.
        plot.x_range.range_padding = 0
        plot.grid.grid_line_alpha = 0.5
        plot.axis.axis_label_text_font_style = "normal"
        plot.yaxis.formatter.update(power_limit_low=-6, power_limit_high=7)
        self.figure = plot
        self._shown_baseline: tuple[Scenario, str] | None = None

    def show(self, name: str, now: Scenario, baseline: Scenario) -> None:
        """Draw what a name stands for in both runs, or nothing for ""."""
        curves = now.curves(name) if name else Curves({})
        self._now.data = _columns(now, curves, colours_of(curves), "")
        # One line is read at any height of the pointer. Among several, the pointer picks one.
        self._hover.mode = "mouse" if len(curves.lines) > 1 else "vline"
        if self._shown_baseline != (baseline, name):
            self._shown_baseline = (baseline, name)
            curves = baseline.curves(name) if name else Curves({})
            colours = colours_of(curves) if len(curves.lines) > 1 else dict.fromkeys(curves.lines, _BASELINE)
            self._baseline.data = _columns(baseline, curves, colours, " (baseline)")
        unit = now.quantities.find(name).unit if name else ""
        if unit != self._unit:
            self._unit = unit
            self.figure.yaxis.axis_label = "" if unit in ("", "1") else PlainText(unit)


def _abscissa(scenario: Scenario) -> np.ndarray:
    """Bokeh takes a date as the milliseconds since 1970."""
    dates = moments(scenario)
    return scenario.times if dates is None else dates.astype(np.int64).astype(float)


def _columns(
    scenario: Scenario, curves: Curves, colours: dict[str, str], suffix: str
) -> dict[str, list[object]]:
    return {
        "xs": [_abscissa(scenario)] * len(curves.lines),
        "ys": list(curves.lines.values()),
        "colour": list(colours.values()),
        "label": [label + suffix for label in curves.lines],
    }
