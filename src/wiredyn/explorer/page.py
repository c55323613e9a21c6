"""The page: it passes a visitor's requests to a `Visit`, and sends back what has changed.

Bokeh draws the plots and carries the messages. The controls are plain HTML from `web/parts.html`, because
hundreds of Bokeh's widgets take seconds to lay out. `web/page.js` is the other end of the line.
"""

import json
from collections.abc import Callable
from concurrent.futures import Executor
from functools import cache, partial
from importlib.resources import files
from typing import NamedTuple

import jinja2
import msgspec
from bokeh.core.templates import get_env
from bokeh.document import Document
from bokeh.events import ConnectionLost, DocumentReady
from bokeh.models import CustomJS, Div

from machines import Machine
from wiredyn.explorer import catalogue, downloads, figures, pictures
from wiredyn.explorer.listening import warnings_heard
from wiredyn.explorer.plots import Plot, colours_of
from wiredyn.explorer.recipes import GIVEN_FILE
from wiredyn.explorer.scenarios import Scenario
from wiredyn.explorer.visit import DAYS, Visit

# The figures wait until a slider has rested this long, so that they take no time from a drag.
_REST_MILLISECONDS = 60
# The longest that a menu or a list may be. Each says how many it leaves out.
_LONGEST_LIST = 500
_MOST_BOXES = 60


class Request(NamedTuple):
    """What the visitor did: the action, the name of what it was done to, any text, and a count."""

    action: str
    name: str
    text: str
    number: int


def _web_file(name: str) -> str:
    return files(__package__).joinpath("web", name).read_text("utf-8")


@cache
def _macros() -> jinja2.environment.TemplateModule:
    """The parts of the page. All that goes into them is escaped, so names stay text."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    known = {
        "catalogue": catalogue,
        "colours_of": colours_of,
        "longest": _LONGEST_LIST,
        "most_boxes": _MOST_BOXES,
    }
    return environment.from_string(_web_file("parts.html"), known).module


def _part(macro: str, *arguments: object) -> str:
    return str(getattr(_macros(), macro)(*arguments))


class Page:
    """One visitor's page."""

    def __init__(self, document: Document, visit: Visit, title: str, background: Executor) -> None:
        self._document = document
        self._visit = visit
        self._background = background
        self._waiting: list[Request] = []
        # Counts the changes, so that work in the background can tell that it is out of date.
        self._changes = 0
        self._answered = 0
        self._reply_count = 0
        self._refusal = ""
        self._pictured: Machine | None = None
        self._plots = [Plot(position, visit.now) for position in range(len(visit.bookmark.plotted))]
        self._requests = Div(name="requests", visible=False)
        self._replies = Div(name="replies", visible=False)
        for root in (*(plot.figure for plot in self._plots), self._requests, self._replies):
            document.add_root(root)
        self._requests.on_change("tags", self._receive)
        self._replies.js_on_change("tags", CustomJS(code="explorer.receive(JSON.parse(cb_obj.tags[0]))"))
        start = CustomJS(args={"requests": self._requests}, code="explorer.start(requests)")
        document.js_on_event(DocumentReady, start)
        document.js_on_event(ConnectionLost, CustomJS(code="explorer.disconnected()"))
        document.title = title
        document.template = get_env().from_string(_web_file("page.html"))
        document.template_variables.update(
            style=_web_file("page.css"),
            script=_web_file("page.js"),
            plots=len(self._plots),
            controls=_part("controls", visit),
        )

    def _receive(self, attr: str, old: list[str], new: list[str]) -> None:
        """Requests that come during a run wait for it, and of a slider's moves only the latest is kept."""
        if not self._waiting:
            self._document.add_next_tick_callback(self._answer)
        request = msgspec.json.decode(new[0], type=Request)
        if self._waiting and self._waiting[-1][:2] == request[:2] and request.action == "set":
            self._waiting.pop()
        self._waiting.append(request)

    def _answer(self) -> None:
        requests, self._waiting = self._waiting, []
        for request in requests:
            self._answered = request.number
            try:
                with warnings_heard([]):
                    self._carry_out(request)
            except Exception as error:  # A user's function may raise anything.
                self._refuse(request, str(error) or type(error).__name__)

    def _carry_out(self, request: Request) -> None:
        visit = self._visit
        action, name, text, _ = request
        if action == "download":
            self._send(download=self._file(name))
        elif action == "describe":
            box = pictures.describe_box(visit.design.part(name), visit.design.factory_of(name))
            self._send(description=[name, _part("description", box)])
        elif action == "script":
            self._send(parts={"script": _part("script", visit, downloads.script(visit))})
        else:
            knobs = visit.design.knobs
            _changes_of(visit, name, text)[action]()
            self._refusal = ""
            self._show_change(request, has_same_controls=action == "set" and knobs == visit.design.knobs)

    def _file(self, kind: str) -> tuple[str, str]:
        """The name and the text of a download."""
        visit = self._visit
        if kind == "csv":
            return "run.csv", downloads.curves_csv(visit)
        if kind == "given" and visit.setup.builder.given:
            return GIVEN_FILE, downloads.saved_model(visit.setup.builder.given)
        return "model.json", downloads.saved_model(visit.design.machine)

    def _refuse(self, request: Request, reason: str) -> None:
        visit = self._visit
        if request.action == "set" and request.name in (DAYS, *visit.design.knobs):
            in_use = visit.bookmark.days if request.name == DAYS else visit.design.value_of(request.name)
            self._send(note=[request.name, f"{reason} The run still uses {in_use:g}.", True])
            return
        self._refusal = reason if request.action in ("open", "pin") else f"That could not be done: {reason}"
        self._show_change(request, has_same_controls=False)

    def _show_change(self, request: Request, has_same_controls: bool) -> None:
        """The curves go at once. The old figures are dimmed until the new ones follow."""
        visit = self._visit
        self._changes += 1
        names = [*visit.plotted, *[""] * len(self._plots)]
        parts = {"message": _part("message", visit, self._refusal)}
        for position, (plot, name) in enumerate(zip(self._plots, names, strict=False)):
            plot.show(name, visit.now, visit.baseline)
            parts[f"legend{position}"] = _part("legend", visit, name)
            if not has_same_controls:
                parts[f"menu{position}"] = _part("plot_menu", visit, position, name)
        if not has_same_controls:
            parts |= {"controls": _part("controls", visit), "cases": _part("cases_menu", visit)}
        note = [request.name, "", False] if request.action == "set" else None
        is_slider = note and request.name in visit.design.knobs
        moved = [request.name, f"{visit.design.value_of(request.name):.7g}"] if is_slider else None
        self._send(parts=parts, address=visit.address, note=note, moved=moved, is_pending=True)
        self._document.add_timeout_callback(partial(self._start_figures, self._changes), _REST_MILLISECONDS)

    def _start_figures(self, change: int) -> None:
        if change != self._changes:
            return
        visit = self._visit
        wired = visit.setup.builder.wired(visit.bookmark.now).machine
        if wired is not self._pictured:
            self._pictured = wired
            self._background.submit(self._draw_charts, wired)
        move = visit.last_move
        if move and move[1] == visit.design.value_of(move[0]):
            move = None
        self._background.submit(self._work_out_figures, change, visit.now, visit.baseline, move)

    def _work_out_figures(
        self, change: int, now: Scenario, baseline: Scenario, move: tuple[str, float, Scenario] | None
    ) -> None:
        """This and `_draw_charts` run in the background, and leave it to the server's thread to send."""
        if change != self._changes:
            return
        cases = self._visit.cases
        note = None
        try:
            cards = figures.cards(now, baseline, cases)
            if move and figures.shows_the_same(now, move[2], self._visit.plotted, cases):
                note = [move[0], "This changed none of the curves and figures that are shown.", False]
        except Exception as error:  # A user's function may raise anything.
            cards = [figures.Card("R₀ and cases", "–", f"They could not be worked out: {error}")]

        def send() -> None:
            if change == self._changes:
                parts = {
                    "figures": _part("figures", cards),
                    "message": _part("message", self._visit, self._refusal),
                }
                self._send(parts=parts, note=note, is_pending=False)

        self._document.add_next_tick_callback(send)

    def _draw_charts(self, machine: Machine) -> None:
        for part, draw in (("wiring", pictures.wiring_picture), ("flows", pictures.flow_picture)):
            if machine is self._pictured:
                with warnings_heard([]):
                    html = _part(part, draw(machine))
                self._document.add_next_tick_callback(partial(self._send, parts={part: html}))

    def _send(self, **reply: object) -> None:
        """Send a reply to `receive` in page.js. Its number makes it differ from the last, so that it goes."""
        self._reply_count += 1
        self._replies.tags = [json.dumps({"answered": self._answered, **reply}), self._reply_count]


def _changes_of(visit: Visit, name: str, text: str) -> dict[str, Callable[[], None]]:
    """What each action of the page does to a visit."""
    return {
        "open": lambda: visit.open(text),
        "model": lambda: visit.choose_model(text),
        "set": lambda: visit.set(name, text),
        "swap": lambda: visit.swap(name, text),
        "add": lambda: visit.add(text),
        "remove": lambda: visit.remove(name),
        "ages": lambda: visit.divide_by_age(text == "true"),
        "plot": lambda: visit.plot(int(name), text),
        "count": lambda: visit.count(text),
        "pin": visit.pin,
        "baseline": visit.back_to_baseline,
        "given": visit.back_to_given,
    }
