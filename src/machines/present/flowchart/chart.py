"""Read a machine's compartments and flows. An array is one compartment, and many like boxes are one box."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from machines.expression.graph import ONE, ZERO
from machines.model.flow import Transition
from machines.model.names import Layout
from machines.model.spec import Composite, ModelSpec, Place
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
# An array's labels are written below its name if they have at most this many characters.
_LONGEST_LABELS = 30
# The inputs that are fed just a number, or one parameter, whose symbol then stands for the input's name.
_Fed: TypeAlias = Mapping[str, float | str]
# Writes a node of one box's graph as markup, or gives None if it has no short formula.
_Writer: TypeAlias = Callable[[int], str | None]


class Compartment(NamedTuple):
    """One node of the chart.

    Attributes:
        box: The path of the box in whose frame it lies.
        text: Its name, as markup. It is empty for the dot where a flow with several sources or targets forks.
        is_infected: Whether it is shaded as infected.
        is_many: Whether it stands for an array, or for several boxes' compartments.
        drift: Markup to follow its name: what `dynamics` adds to its rate, or makes its next value.
        note: Its doc, unit and labels, for the tooltip.
    """

    box: str
    text: str
    is_infected: bool = False
    is_many: bool = False
    drift: str = ""
    note: str = ""


class Arrow(NamedTuple):
    """One flow of the chart.

    Attributes:
        source: The path of the compartment that it leaves, or None for a birth.
        target: The path of the compartment that it enters, or None for a death.
        text: Its label, as markup.
        name: The flow's full name, for the tooltip.
        waits: Whether it follows a fixed delay.
    """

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
    """All that a flow chart shows.

    Attributes:
        compartments: The nodes, by path.
        arrows: The flows.
        frames: The boxes, by path.
        infections: The dashed lines. Each joins an infectious compartment to the index of an arrow, or to the
            path of a compartment whose infections are not a flow.
    """

    compartments: dict[str, Compartment] = field(default_factory=dict)
    arrows: list[Arrow] = field(default_factory=list)
    frames: dict[str, Frame] = field(default_factory=dict)
    infections: list[tuple[str, int | str]] = field(default_factory=list)


def chart_of(spec: ModelSpec, system_of: Callable[[ModelSpec], OpenSystem]) -> Chart:
    """The chart of a machine. `system_of` gives the traced system of the machine, or of any box in it."""
    reader = _ChartReader(spec, system_of)
    reader.visit(spec, "", range(spec.states.size), {}, copies=1, many=False)
    return reader.finished()


class _ChartReader:
    """Walks a machine's boxes, and collects what its chart shows.

    An arrow's ends come from the whole system, in which shared states are one. Its formula comes from its own
    box's system, in which inputs still have their names.

    Attributes:
        whole: The system of the whole machine.
        shown: For each state, the path of the compartment that shows it.
        frames: The boxes found so far, by path.
        many: The states whose compartments stand for several boxes.
        has_two_processes: Whether a machine in it is stratified by another.
        drifts: For each state, what each box's `dynamics` does to it, as markup.
        flows: The full name, the label and the elements of each flow.
    """

    def __init__(self, spec: ModelSpec, system_of: Callable[[ModelSpec], OpenSystem]) -> None:
        self.spec, self.system_of, self.whole = spec, system_of, system_of(spec)
        self.shown = _paths_of_cells(spec.states)
        self.frames: dict[str, Frame] = {}
        self.many: set[int] = set()
        self.has_two_processes = False
        self.drifts: dict[int, list[str]] = {}
        self.flows: list[tuple[str, str, Sequence[Transition]]] = []

    def visit(
        self, spec: ModelSpec, prefix: str, states: Sequence[int], fed: _Fed, copies: int, many: bool
    ) -> None:
        """Read a box whose states have these indices in the whole machine.

        The chart shows `copies` boxes like this one. With `many`, each of them stands for several.
        """
        if many:
            self.many.update(states)
        if not isinstance(spec, Composite):
            self._read_box(spec, prefix, states, fed)
            return
        most = _MOST_SHARING if spec.diagram.junctions else _MOST_COPIES
        any_merged = False
        for group in self._like_boxes(spec):
            is_merged = len(group) > 1 and len(group) * copies > most
            any_merged |= is_merged
            if is_merged:
                self._show_as_first(group, states)
            drawn = group[:1] if is_merged else group
            for place in drawn:
                path = prefix + place.name
                self.frames[path] = _merged_frame(spec, group) if is_merged else Frame(escape(place.name))
                inner_states = [states[i] for i in place.states]
                inner_fed = self._fed(spec, place.name, fed)
                self.visit(
                    place.part, f"{path}.", inner_states, inner_fed, copies * len(drawn), many or is_merged
                )
        if not any_merged:
            self._read_moves(spec, prefix)
            self._read_changes_of_level(spec, prefix)

    def _like_boxes(self, composite: Composite) -> list[list[Place]]:
        """Group the boxes that have states, by the names of their states, flows and parameters."""
        groups: dict[Hashable, list[Place]] = {}
        for place in composite.places:
            if place.states:
                part = place.part
                flows = self.system_of(part).flow_names
                kind = (part.states.paths, part.states.shapes, flows.paths, part.params.layout.paths)
                groups.setdefault(kind, []).append(place)
        return list(groups.values())

    def _show_as_first(self, group: Sequence[Place], states: Sequence[int]) -> None:
        """Let the first box's compartments show those of the others too."""
        for place in group[1:]:
            for i, first in zip(place.states, group[0].states, strict=True):
                self.shown[states[i]] = self.shown[states[first]]

    def _read_moves(self, composite: Composite, prefix: str) -> None:
        """Add the flows between the levels of a stratified machine."""
        for move in composite.strata.moves if composite.strata else ():
            if move.meaning.symbol:
                rate = symbol(move.name, move.meaning.symbol)
            else:
                rate = f"m<SUB>{escape(move.source)}→{escape(move.target)}</SUB>"
            for path in composite.parts[move.source].states.paths:
                self._add_flow(f"{prefix}{move.name}.{path}", f"{rate} {escape(path.rpartition('.')[2])}")

    def _read_changes_of_level(self, composite: Composite, prefix: str) -> None:
        """Add the flows of a machine that gives the levels: an arrow for each compartment that they move."""
        if composite.levels_box is None:
            return
        self.has_two_processes = True
        names = self.whole.flow_names
        for name in self.system_of(composite.levels_box.machine).flow_names.paths:
            path = f"{prefix}{composite.places[-1].name}.{name}"
            arrows: dict[tuple[str, str], list[Transition]] = {}
            for flow in (self.whole.flows[k] for k in names.span(names.entries[path])):
                if flow.rate != ZERO:
                    ends = self.shown[flow.source[0][0]], self.shown[flow.target[0][0]]
                    arrows.setdefault(ends, []).append(flow)
            self.flows += [(path, escape(name), cells) for cells in arrows.values()]

    def _fed(self, composite: Composite, box: str, outer: _Fed) -> _Fed:
        """Find which inputs of a box receive just one number or one parameter."""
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
        """The number, or the parameter's symbol, that leaves a port. It is None for anything else."""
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

    def _read_box(self, spec: ModelSpec, prefix: str, states: Sequence[int], fed: _Fed) -> None:
        """Read the flows and dynamics of a box that has no boxes inside it."""
        body = self.system_of(spec)
        graph, inputs = body.graph.copy(), _paths_of_cells(body.inputs)
        known = ((graph.node("input", (), k), fed.get(name)) for k, name in enumerate(inputs))
        numbers = {node: graph.const(value) for node, value in known if isinstance(value, float)}
        # A requirement is 0 wherever the formula holds.
        numbers |= dict.fromkeys(graph.find(body.roots, "require"), ZERO)
        leaves = {
            "state": [self._state_markup(self.shown[i], self.shown[i].rpartition(".")[2]) for i in states],
            "input": [str(fed.get(name) or symbol(name, spec.inputs[name].symbol)) for name in inputs],
            "param": _symbols(spec),
        }

        def written(node: int) -> str | None:
            return formula(graph, graph.substitute([node], numbers)[0], leaves)

        def written_by_element(node: int) -> str | None:
            labelled = leaves | {"state": _with_labels(spec.states, leaves["state"])}
            return formula(graph, graph.substitute([node], numbers)[0], labelled)

        names = body.flow_names
        for name, start, end in zip(names.paths, names.starts, names.starts[1:], strict=False):
            if end > start:
                writer = written_by_element if end - start == 1 else written
                self._add_flow(prefix + name, _flow_label(body.flows[start:end], writer) or escape(name))
        self._read_dynamics(spec, states, written)

    def _state_markup(self, path: str, name: str) -> str:
        """The symbol of the state with this path, or else `name`."""
        layout = self.spec.states
        declared = layout.descriptions[layout.entries[path]].symbol
        return symbol(name, declared) if declared else escape(name)

    def _read_dynamics(self, spec: ModelSpec, states: Sequence[int], written: _Writer) -> None:
        """Note how a box changes its states other than by flows."""
        body = self.system_of(spec)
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
        """Build the chart, once every box has been visited."""
        chart = Chart(self._compartments(), frames=self.frames)
        # The rates that may hold infections, each with the arrow or the compartment that shows it.
        rates: list[tuple[int | str, int]] = []
        for path, text, elements in self.flows:
            arrow = self._add_arrows(chart, path, text, elements[0])
            rates += [(arrow, flow.rate) for flow in elements]
        infected = {i: self.shown[i] for i in sorted(self.spec.infected)}
        dynamics = self.whole.drift or self.whole.rates
        rates += [(path, dynamics[i]) for i, path in infected.items()]
        causes = causes_of(self.whole, [rate for _, rate in rates], infected)
        lines = [(cause, at) for (at, _), found in zip(rates, causes, strict=True) for cause in sorted(found)]
        if self.has_two_processes:
            # Those who catch one infection may have the other, which does not make them its cause.
            lines = [(by, at) for by, at in lines if isinstance(at, str) or chart.arrows[at].source != by]
        chart.infections = [line for line in dict.fromkeys(lines) if line[0] in chart.compartments]
        return chart

    def _compartments(self) -> dict[str, Compartment]:
        layout = self.spec.states
        infected = set(self.spec.infected)
        compartments = {}
        for path, shape, start in zip(layout.paths, layout.shapes, layout.starts, strict=False):
            if 0 in shape or self.shown[start] != path:
                continue
            box, _, name = path.rpartition(".")
            while box and box not in self.frames:
                box, _, inner = box.rpartition(".")
                name = f"{inner}.{name}"
            drift = " + ".join(self.drifts.get(start, ())).replace("+ ′ = ", "+ ")
            if "…" in drift or "+  ←" in drift or len(visible(drift)) > LONGEST:
                drift = ""
            is_many = bool(shape) or start in self.many
            described = layout.descriptions[layout.entries[path]]
            text = self._state_markup(path, name)
            labels = " × ".join(", ".join(axis) for axis in described.labels)
            if 0 < len(labels) <= _LONGEST_LABELS and not drift:
                text += f"<SUB>[{escape(labels)}]</SUB>"
            note = "; ".join(filter(None, (described.doc, described.unit, labels)))
            compartments[path] = Compartment(box, text, start in infected, is_many, drift, note)
        return compartments

    def _add_arrows(self, chart: Chart, name: str, text: str, flow: Transition) -> int:
        """Add a flow to the chart, and return the index of the arrow that carries its label."""
        sources = [(self.shown[i], -count) for i, count in flow.change.items() if count < 0]
        targets = [(self.shown[i], count) for i, count in flow.change.items() if count > 0]
        source = sources[0][0] if sources else None
        target = targets[0][0] if targets else None
        arrow = Arrow(source, target, text, name, waits=flow.after is not None)
        if any(len(side) > 1 or count > 1 for side in (sources, targets) for _, count in side):
            return _add_fork(chart, arrow, sources, targets)
        return _add_or_merge(chart.arrows, arrow)


def _flow_label(elements: Sequence[Transition], written: _Writer) -> str | None:
    """A flow's rate or delay. An array has a formula only if its first, middle and last elements agree."""
    flow = elements[0]
    if flow.after is None:
        texts = {written(each.rate) for each in (flow, elements[len(elements) // 2], elements[-1])}
        return texts.pop() if len(texts) == 1 else None
    delay = written(flow.after) or "a wait"
    if flow.speed == ONE:
        return f"after {delay}"
    return f"after {delay} at {written(flow.speed) or 'a varying speed'}"


def _add_fork(
    chart: Chart, arrow: Arrow, sources: list[tuple[str, int]], targets: list[tuple[str, int]]
) -> int:
    """Draw a flow that takes or gives several individuals as arrows that meet at a dot."""
    fork = f"{arrow.name}.*"
    first, _ = (sources or targets)[0]
    chart.compartments[fork] = Compartment(chart.compartments[first].box, "")
    branches: list[tuple[str | None, str | None, int]] = []
    branches += [(path, fork, count) for path, count in sources] or [(None, fork, 1)]
    branches += [(fork, path, count) for path, count in targets] or [(fork, None, 1)]
    labelled = len(chart.arrows)
    for k, (source, target, count) in enumerate(branches):
        words = [arrow.text] if k == 0 else []
        if count > 1:
            words.append(f"×{count}")
        chart.arrows.append(arrow._replace(source=source, target=target, text="  ".join(words)))
    return labelled


def _add_or_merge(arrows: list[Arrow], new: Arrow) -> int:
    """Flows with the same two ends share an arrow, as long as the sum of their rates fits beside it."""
    for k, other in enumerate(arrows):
        if (other.source, other.target) != (new.source, new.target) or new.waits or other.waits:
            continue
        # The same formula twice comes from several levels, as their births do.
        summed = f"Σ[{new.text}]"
        both = summed if other.text in (new.text, summed) else f"{other.text} + {new.text}"
        if len(visible(both)) <= LONGEST:
            arrows[k] = other._replace(text=both, name=f"{other.name}, {new.name}")
            return k
    arrows.append(new)
    return len(arrows) - 1


def _symbols(spec: ModelSpec) -> list[str]:
    """The symbol of each element of each parameter."""
    layout, meanings = spec.params.layout, spec.params.meanings
    named = {
        path: symbol(path.rpartition(".")[2], each.symbol)
        for path, each in zip(layout.paths, meanings, strict=True)
    }
    return [named[path] for path in _paths_of_cells(layout)]


def _with_labels(layout: Layout, markup: Sequence[str]) -> list[str]:
    """The markup of each state, with its label below it if it is an element of a labelled array."""
    labelled = list(markup)
    for entry, described in enumerate(layout.descriptions):
        if described.labels:
            for i, end in zip(layout.span(entry), layout.subscripts(entry), strict=True):
                labelled[i] += f"<SUB>{escape(end)}</SUB>"
    return labelled


def _paths_of_cells(layout: Layout) -> list[str]:
    """The path of each element, so an array's path is repeated."""
    spans = zip(layout.paths, layout.starts, layout.starts[1:], strict=False)
    return [path for path, start, end in spans for _ in range(start, end)]


def _merged_frame(composite: Composite, group: Sequence[Place]) -> Frame:
    """The title of a frame that stands for a group of like boxes."""
    names = [place.name for place in group]
    title = listing(names) if len(names) <= _MOST_COPIES else f"{names[0]}, {names[1]}, …, {names[-1]}"
    note = f"× {len(names):,} {'levels' if composite.strata else 'boxes'}"
    has_moves = composite.strata and (composite.strata.moves or composite.levels_box)
    return Frame(escape(title), note + (", with moves" if has_moves else ""))
