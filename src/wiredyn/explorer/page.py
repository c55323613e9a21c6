"""The page's widgets. Bokeh reads `$$` in a title as HTML with TeX, so no name goes into one."""

import math
from base64 import b64encode
from contextlib import suppress
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from time import thread_time
from typing import Any

from bokeh.core.templates import get_env
from bokeh.models import ColumnDataSource, CustomJS
from bokeh.models.text import PlainText
from bokeh.models.widgets import Button, Div, NumericInput, Select, Slider
from bokeh.plotting import figure

from machines import Machine
from wiredyn.explorer import scenarios as runs
from wiredyn.explorer.sliders import Knob
from wiredyn.output_files import csv_header

_NOW, _BASELINE, _FAILURE, _WARNING = "#0b62a4", "#8a8a8a", "#a31515", "#8a5a00"
# R0 and the totals wait for the slider to rest if they take longer than this to compute.
_QUICK_SECONDS, _REST_MS = 0.025, 120
_TO_NUMBER = "number.value = Number(slider.value.toPrecision(12))"
_TO_SLIDER = """
const value = number.value
const [start, end] = [Math.min(slider.start, value), Math.max(slider.end, value)]
if (value != null) slider.setv({start, end, value})
"""
_DOWNLOAD = """
const rows = Array.from(source.data.t, (_, i) =>
    columns.map((name) => isNaN(source.data[name][i]) ? "" : source.data[name][i]).join(","))
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([source.tags[0], rows.join("\\r\\n"), "\\r\\n"], {type: "text/csv"}))
link.download = "run.csv"
link.click()
"""


def charts_of(machine: Machine) -> dict[str, str]:
    """The charts that this machine has, as the addresses of images."""
    charts = {}
    with TemporaryDirectory() as folder:
        for view, title in (("wiring", "Wiring"), ("flows", "Flows")):
            path = Path(folder, f"{view}.svg")
            with suppress(ValueError):  # It may be a single box, or too large to read.
                machine.draw(path, view)
                charts[title] = f"data:image/svg+xml;base64,{b64encode(path.read_bytes()).decode()}"
    return charts


class Page:
    """One visitor's page. Each widget is a root of its own, so that a change lays out nothing else."""

    def __init__(
        self, document: Any, scenarios: runs.Scenarios, title: str, charts: dict[str, str], heard: list[str]
    ) -> None:
        self._document, self._scenarios, self._heard = document, scenarios, heard
        self._is_due, self._is_summary_quick = False, False
        self._summary_due: Any = None
        self._source = ColumnDataSource(name="curves")
        self._numbers = {knob.name: self._add_slider(i, knob) for i, knob in enumerate(scenarios.knobs)}
        self._plotted = [self._add_plot(i, name) for i, name in enumerate(scenarios.plotted)]
        self._cases = self._add_choice("cases", scenarios.cases, [("", "nothing"), *scenarios.countable])
        self._figures = self._add(Div(name="figures", disable_math=True))
        self._message = self._add(Div(name="message", disable_math=True))
        pin = Button(name="pin", label="Pin as baseline", button_type="primary")
        for button, action in (
            (pin, self._pin),
            (Button(name="reset", label="Back to baseline"), self._reset),
        ):
            button.on_click(action)  # A document learns of a button's clicks only as it is added.
            self._add(button)
        columns = ["t", *(f"{run}{i}" for i in range(len(self._plotted)) for run in ("now", "baseline"))]
        download = CustomJS(args={"source": self._source, "columns": columns}, code=_DOWNLOAD)
        self._add(Button(name="download", label="Download CSV")).js_on_click(download)
        document.title = title
        document.template = get_env().from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
        document.template_variables.update(knobs=scenarios.knobs, plots=len(self._plotted), charts=charts)
        self._baseline = self._run()
        self._update()

    def _add(self, widget: Any) -> Any:
        widget.update(margin=0, sizing_mode="stretch_width")
        self._document.add_root(widget)
        return widget

    def _add_slider(self, i: int, knob: Knob) -> Any:
        low, high = min(knob.low, knob.value), max(knob.high, knob.value)
        slider = Slider(start=low, end=high, value=knob.value, step=knob.step, show_value=False, title=None)
        number = NumericInput(name=f"number{i}", value=knob.value, mode="float")
        # The browser keeps the two in step: an echo from here would pull at a slider that has moved on.
        pair = {"slider": slider, "number": number}
        slider.js_on_change("value", CustomJS(args=pair, code=_TO_NUMBER))
        number.js_on_change("value", CustomJS(args=pair, code=_TO_SLIDER))
        number.on_change("value", self._changed)
        self._add(slider).update(name=f"slider{i}", bar_color="#c9d6e2")
        return self._add(number)

    def _add_choice(self, role: str, value: str, options: list[Any]) -> Any:
        choice = Select(name=role, value=value, options=options)
        choice.on_change("value", self._changed)
        return self._add(choice)

    def _add_plot(self, i: int, name: str) -> Any:
        tips = [("time", "@t"), ("now", f"@now{i}{{%.4g}}"), ("baseline", f"@baseline{i}{{%.4g}}")]
        plot: Any = figure(
            name=f"plot{i}", height=215, tools="hover", toolbar_location=None, x_axis_label="time"
        )
        plot.line("t", f"baseline{i}", source=self._source, color=_BASELINE, line_dash="dashed", line_width=2)
        line = plot.line("t", f"now{i}", source=self._source, color=_NOW, line_width=2)
        plot.scatter([self._scenarios.times[0]], [0], alpha=0)  # So that the axis reaches 0.
        formats = {f"@{run}{i}": "printf" for run in ("now", "baseline")}
        plot.hover.update(tooltips=tips, formatters=formats, renderers=[line], mode="vline")
        plot.x_range.range_padding, plot.grid.grid_line_alpha = 0, 0.5
        plot.axis.axis_label_text_font_style, plot.min_border_left = "normal", 60
        plot.yaxis.formatter.update(power_limit_low=-6, power_limit_high=7)
        self._add(plot)
        choice = self._add_choice(f"curve{i}", name, self._scenarios.curves)

        def label_axis(attr: str, old: str, new: str) -> None:
            unit = self._scenarios.machine.model.describe(new).unit or ""
            plot.yaxis.axis_label = "" if unit == "1" else PlainText(unit)

        label_axis("value", name, name)
        choice.on_change("value", label_axis)
        return choice

    def _changed(self, attr: str, old: Any, new: Any) -> None:
        """Moves that come while a run is due share it, so a drag does not queue up runs."""
        if not self._is_due:
            self._is_due = True
            self._document.add_next_tick_callback(self._update)

    def _pin(self) -> None:
        if not (now := self._run()).failure:
            self._baseline = now
        self._update()

    def _reset(self) -> None:
        for name, number in self._numbers.items():
            number.value = self._baseline.values[name]

    def _run(self) -> runs.Scenario:
        self._heard.clear()
        # Python gives a warning once for each line, and notes it here. Each run should have its own.
        vars(runs).pop("__warningregistry__", None)
        return self._scenarios.run({name: number.value for name, number in self._numbers.items()})

    def _update(self) -> None:
        self._is_due = False
        self._now = self._run()
        problems = [f"The run failed: {self._now.failure}"] if self._now.failure else []
        times, headings = self._scenarios.times, ["t"]
        data = {"t": times}
        for i, choice in enumerate(self._plotted):
            headings += [choice.value, f"{choice.value} (baseline)"]
            for run, scenario in (("now", self._now), ("baseline", self._baseline)):
                data[f"{run}{i}"] = _or(times * math.nan, problems, scenario.curve, choice.value, times)
        self._source.update(data=data, tags=[csv_header(headings)])
        self._tell(problems)
        if self._summary_due:
            self._document.remove_timeout_callback(self._summary_due)
            self._summary_due = None
        if self._is_summary_quick:
            self._summarise(problems)
        else:
            # The curves go ahead, and a drag is not held up. The old figures are dimmed meanwhile.
            self._figures.styles = {"opacity": "0.4"}
            self._summary_due = self._document.add_timeout_callback(
                partial(self._summarise, problems), _REST_MS
            )

    def _summarise(self, problems: list[str]) -> None:
        start, self._summary_due = thread_time(), None
        self._figures.update(text=_or("", problems, self._summary), styles={"opacity": "1"})
        self._is_summary_quick = thread_time() - start < _QUICK_SECONDS
        self._tell(problems)

    def _tell(self, problems: list[str]) -> None:
        # What r0 says of the long run is on its card, in words for those who cannot change the call.
        warned = (f"Warning: {text}" for text in self._heard if not text.startswith("with period="))
        lines = dict.fromkeys(problems, _FAILURE) | dict.fromkeys(warned, _WARNING)
        self._message.text = "".join(
            f'<p role="alert" style="color: {colour}; margin: 4px 0">{escape(line)}</p>'
            for line, colour in lines.items()
        )

    def _summary(self) -> str:
        (now, kind), (before, _) = self._now.r0, self._baseline.r0
        cards = [_card("R₀", now, kind if math.isnan(now) else f"baseline {_digits(before)}; {kind}")]
        if name := self._cases.value:
            now, before = self._now.total(name), self._baseline.total(name)
            share = f"{1 - now / before:.1%} of the baseline's" if before and not math.isnan(now) else ""
            cards += [
                _card("Cases", now, f"baseline {_digits(before)}"),
                _card("Averted", before - now, share),
            ]
        return f'<div style="display: flex; flex-wrap: wrap; gap: 8px 48px">{"".join(cards)}</div>'


def _or(fallback: Any, problems: list[str], compute: Any, *arguments: Any) -> Any:
    """One thing that cannot be computed does not take the rest of the page with it."""
    try:
        return compute(*arguments)
    except Exception as error:
        problems.append(str(error) or type(error).__name__)
        return fallback


def _card(title: str, value: float, note: str) -> str:
    return (
        f'<div style="min-width: 130px; max-width: 420px">{title}<div style="font-size: 26px; color: {_NOW}">'
        f'{_digits(value)}</div><span style="color: #666">{escape(note)}</span></div>'
    )


def _digits(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
