"""What a machine's chart shows. An array is one compartment, and many boxes that are alike are one box."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from machines.expression.graph import ONE, ZERO
from machines.model.flow import Transition
from machines.model.names import Layout
from machines.model.spec import Composite, ModelSpec
from machines.model.system import OpenSystem
from machines.model.ticks import ticks_of
from machines.present.flowchart.causes import causes_of
from machines.present.flowchart.formula import LONGEST, formula, symbol, visible
from wiring import End, listing
from wiring.drawing import escape

# More copies of a box than this are drawn as one.
_MOST_COPIES = 3
# Boxes that share states are kept apart for longer, as each is usually a different process.
_MOST_SHARING = 12
# The inputs that are fed just a number, or one parameter, whose symbol then stands for the input's name.
_Fed: TypeAlias = Mapping[str, float | str]


class Compartment(NamedTuple):
    """`text` is markup. One with none is the dot at which a flow with several sources or targets forks."""

    box: str
    text: str
    is_infected: bool = False
    is_many: bool = False
    # What `dynamics` adds to its rate, or makes its next value: markup that follows its name.
    drift: str = ""


class Arrow(NamedTuple):
    """A flow between compartments, by their paths. None is a birth or a death."""

    source: str | None
    target: str | None
    text: str
    name: str
    waits: bool = False


class Frame(NamedTuple):
    """A box: its name, and a note if it stands for several. Both are markup."""

    title: str
    note: str = ""


@dataclass
class Chart:
    """`infections` join a cause to an arrow, by its position, or to a compartment that has no flows."""

    compartments: dict[str, Compartment] = field(default_factory=dict)
    arrows: list[Arrow] = field(default_factory=list)
    frames: dict[str, Frame] = field(default_factory=dict)
    infections: list[tuple[str, int | str]] = field(default_factory=list)


def chart_of(spec: ModelSpec, system_of: Callable[[ModelSpec], OpenSystem]) -> Chart:
    reader = _Reader(spec, system_of)
    reader.visit(spec, "", range(spec.states.size), {}, 1, False)
    return reader.finished()


class _Reader:
    """Walks the boxes. Ends come from the whole system, and formulas from each box's own."""

    def __init__(self, spec: ModelSpec, system_of: Callable[[ModelSpec], OpenSystem]) -> None:
        self.spec, self.system_of, self.whole = spec, system_of, system_of(spec)
        # For each state, the path of the compartment that shows it.
        self.shown = _paths_of_cells(spec.states)
        self.frames: dict[str, Frame] = {}
        self.many: set[int] = set()
        self.drifts: dict[int, list[str]] = {}
        self.flows: list[tuple[str, str, Sequence[Transition]]] = []

    def visit(
        self, spec: ModelSpec, prefix: str, states: Sequence[int], fed: _Fed, copies: int, many: bool
    ) -> None:
        """The chart has `copies` of this box, and each may stand for `many`."""
        if many:
            self.many.update(states)
        if not isinstance(spec, Composite):
            self._read_box(spec, prefix, states, fed)
            return
        groups: dict[Any, list[Any]] = {}
        for place in spec.places:
            if place.states:
                groups.setdefault(self._kind(place.part), []).append(place)
        is_folded = False
        for group in groups.values():
            most = _MOST_SHARING if spec.diagram.junctions else _MOST_COPIES
            fold = len(group) > 1 and len(group) * copies > most
            is_folded |= fold
            for place in group[1:] if fold else ():
                for i, first in zip(place.states, group[0].states, strict=True):
                    self.shown[states[i]] = self.shown[states[first]]
            for name, part, cells, _ in group[:1] if fold else group:
                self.frames[prefix + name] = _folded(spec, group) if fold else Frame(escape(name))
                inner, count = [states[i] for i in cells], copies * (1 if fold else len(group))
                self.visit(part, f"{prefix}{name}.", inner, self._fed(spec, name, fed), count, many or fold)
        for move in spec.strata.moves if spec.strata and not is_folded else ():
            rate = f"m<SUB>{escape(move.source)}→{escape(move.target)}</SUB>"
            rate = symbol(move.name, move.meaning.symbol) if move.meaning.symbol else rate
            for path in spec.parts[move.source].states.paths:
                self._add_flow(f"{prefix}{move.name}.{path}", f"{rate} {escape(path.rpartition('.')[2])}")

    def _fed(self, composite: Composite, box: str, outer: _Fed) -> _Fed:
        filled, fed = composite.filled, {}
        for port in composite.parts[box].inputs:
            end = End(box, port, False)
            wires = filled.wires.get(end, ())
            signals = [(self._signal(composite, source, outer), weight) for source, _, weight in wires]
            given = [*signals, (filled.constants.get(end, 0.0), 1)]
            terms = [signal if weight == 1 else None for signal, weight in given if signal != 0] or [0.0]
            if len(terms) == 1 and isinstance(terms[0], str | float):
                fed[port] = terms[0]
        return fed

    def _signal(self, composite: Composite, source: End, outer: _Fed) -> str | float | None:
        if not source.box:
            return outer.get(source.port)
        part = composite.parts[source.box]
        body = self.system_of(part)
        outputs = body.remember("reading names", lambda: body.reading_names(part.signals))
        entry = outputs.entries[source.port]
        if outputs.shapes[entry]:
            return None
        op, _, data = body.graph.nodes[body.signals[outputs.starts[entry]]]
        return _symbols(part)[data] if op == "param" else data if op == "const" else None

    def _kind(self, spec: ModelSpec) -> Any:
        flows = self.system_of(spec).flow_names
        return spec.states.paths, spec.states.shapes, flows.paths, spec.params.layout.paths

    def _read_box(self, spec: ModelSpec, prefix: str, states: Sequence[int], fed: _Fed) -> None:
        body = self.system_of(spec)
        graph, inputs = body.graph.copy(), _paths_of_cells(body.inputs)
        known = ((graph.node("input", (), k), fed.get(name)) for k, name in enumerate(inputs))
        numbers = {node: graph.const(value) for node, value in known if isinstance(value, float)}
        leaves = {
            "state": [escape(self.shown[i].rpartition(".")[2]) for i in states],
            "input": [str(fed.get(name) or symbol(name)) for name in inputs],
            "param": _symbols(spec),
        }

        def written(node: int) -> str | None:
            return formula(graph, graph.substitute([node], numbers)[0], leaves)

        names = body.flow_names
        for name, start, end in zip(names.paths, names.starts, names.starts[1:], strict=False):
            for flow in body.flows[start:end][:1]:
                if flow.after is None:
                    # An array's flow has a formula only if its elements agree on one.
                    text = written(flow.rate)
                    is_shared = all(
                        written(body.flows[k].rate) == text for k in ((start + end) // 2, end - 1)
                    )
                    self._add_flow(prefix + name, text if text and is_shared else escape(name))
                else:
                    wait, speed = written(flow.after), written(flow.speed) or "a varying speed"
                    pace = "" if flow.speed == ONE else f" at {speed}"
                    self._add_flow(prefix + name, f"after {wait or 'a wait'}{pace}")
        for start in spec.states.starts[:-1]:
            if start < len(states) and (drift := (body.drift or body.rates)[start]) != ZERO:
                self.drifts.setdefault(states[start], []).append(f"′ = {written(drift) or '…'}")
            for node in (trigger.effect[start] for trigger, _ in ticks_of(body) if start in trigger.effect):
                self.drifts.setdefault(states[start], []).append(f" ← {written(node) or '…'}")

    def _add_flow(self, path: str, text: str) -> None:
        names = self.whole.flow_names
        if path in names.entries:
            entry = names.entries[path]
            cells = self.whole.flows[names.starts[entry] : names.starts[entry + 1]]
            if any(flow.rate != ZERO for flow in cells):
                self.flows.append((path, text, cells))

    def finished(self) -> Chart:
        chart, layout, infected = Chart(frames=self.frames), self.spec.states, set(self.spec.infected)
        for path, shape, start in zip(layout.paths, layout.shapes, layout.starts, strict=False):
            if 0 not in shape and self.shown[start] == path:
                box, _, name = path.rpartition(".")
                while box and box not in self.frames:
                    box, name = box.rpartition(".")[0], f"{box.rpartition('.')[2]}.{name}"
                drift = " + ".join(self.drifts.get(start, ())).replace("+ ′ = ", "+ ")
                drift = (
                    drift
                    if "…" not in drift and "+  ←" not in drift and len(visible(drift)) <= LONGEST
                    else ""
                )
                is_many = bool(shape) or start in self.many
                chart.compartments[path] = Compartment(box, escape(name), start in infected, is_many, drift)
        infected_by: list[tuple[int | str, int]] = []
        for path, text, cells in self.flows:
            position = self._add_arrows(chart, path, text, cells[0])
            infected_by += [(position, flow.rate) for flow in cells]
        rates = self.whole.drift or self.whole.rates
        infected_by += [(self.shown[i], rates[i]) for i in sorted(infected)]
        causes = causes_of(
            self.whole, [rate for _, rate in infected_by], {i: self.shown[i] for i in infected}
        )
        pairs = (
            (cause, at) for (at, _), found in zip(infected_by, causes, strict=True) for cause in sorted(found)
        )
        chart.infections = list(dict.fromkeys(pair for pair in pairs if pair[0] in chart.compartments))
        return chart

    def _add_arrows(self, chart: Chart, name: str, text: str, flow: Transition) -> int:
        """The position of the arrow that carries the label. Flows with the same two ends share one."""
        change = flow.change
        sources, targets = (
            [(self.shown[i], abs(count)) for i, count in change.items() if count * sign > 0]
            for sign in (-1, 1)
        )
        arrows, waits = chart.arrows, flow.after is not None
        if any(len(end) > 1 or count > 1 for end in (sources, targets) for _, count in end):
            fork = f"{name}.*"
            chart.compartments[fork] = Compartment(chart.compartments[(sources or targets)[0][0]].box, "")
            ends: list[tuple[str | None, str | None, int]] = []
            ends += [(path, fork, n) for path, n in sources] or [(None, fork, 1)]
            ends += [(fork, path, n) for path, n in targets] or [(fork, None, 1)]
            for k, (source, target, count) in enumerate(ends):
                words = [text] * (k == 0) + [f"×{count}"] * (count > 1)
                arrows.append(Arrow(source, target, "  ".join(words), name, waits))
            return len(arrows) - len(ends)
        source, target = (end[0][0] if end else None for end in (sources, targets))
        for k, other in enumerate(arrows):
            is_twin = (other.source, other.target) == (source, target) and not (waits or other.waits)
            # The same formula twice comes from several levels, as their births do.
            both = f"Σ[{text}]" if other.text in (text, f"Σ[{text}]") else f"{other.text} + {text}"
            if is_twin and len(visible(both)) <= LONGEST:
                arrows[k] = other._replace(text=both, name=f"{other.name}, {name}")
                return k
        arrows.append(Arrow(source, target, text, name, waits))
        return len(arrows) - 1


def _symbols(spec: ModelSpec) -> list[str]:
    layout, meanings = spec.params.layout, spec.params.meanings
    named = {
        path: symbol(path.rpartition(".")[2], each.symbol)
        for path, each in zip(layout.paths, meanings, strict=True)
    }
    return [named[path] for path in _paths_of_cells(layout)]


def _paths_of_cells(layout: Layout) -> list[str]:
    spans = zip(layout.paths, layout.starts, layout.starts[1:], strict=False)
    return [path for path, start, end in spans for _ in range(start, end)]


def _folded(composite: Composite, group: Sequence[Any]) -> Frame:
    names = [place.name for place in group]
    title = listing(names) if len(names) <= _MOST_COPIES else f"{names[0]}, {names[1]}, …, {names[-1]}"
    note = f"× {len(names):,} {'levels' if composite.strata else 'boxes'}"
    return Frame(
        escape(title), note + (", with moves" if composite.strata and composite.strata.moves else "")
    )
