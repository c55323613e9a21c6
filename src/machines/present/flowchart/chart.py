"""Read a machine's compartments and flows. An array is one compartment, and many like boxes are one box."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

from machines.expression.graph import ZERO
from machines.expression.tables import Array
from machines.model.flow import Transition
from machines.model.notation import Notation, subscripts
from machines.model.spec import Composite, ModelSpec, Place
from machines.model.stages import total_shape
from machines.model.system import OpenSystem
from machines.model.ticks import ticks_of
from machines.present.flowchart.causes import causes_of
from machines.present.flowchart.formula import symbol, visible
from machines.present.flowchart.parts import LONGEST_LABEL, Arrow, Chart, Compartment, Frame
from machines.present.flowchart.rates import Fed, RateWriter, Symbols, paths_of_elements
from wiring import End, listing
from wiring.drawing import escape

# More copies of a box than this are drawn as one.
_MOST_COPIES = 3
# Boxes that share states are kept apart for longer, as each is usually a different process.
_MOST_SHARING = 12
# An array's labels are written below its name if they have at most this many characters.
_LONGEST_LABELS = 30
# A move's rate has its two levels as a subscript if they have at most this many characters, or else a number.
_LONGEST_LEVELS = 6


class _Visit(NamedTuple):
    """A box, as it lies in the whole machine.

    Attributes:
        spec: The box.
        prefix: What its path adds to its own names.
        states: The position in the whole machine of each of its states.
        params: The full path of each number among its parameters.
        fed: Its inputs that are fed just a number or one parameter.
        copies: How many boxes like it the chart shows.
        is_many: Whether it stands for several boxes.
        is_pooled: Whether it is a level of a well-mixed population, whose rates read totals over the levels.
    """

    spec: ModelSpec
    prefix: str
    states: Sequence[int]
    params: Sequence[str]
    fed: Fed
    copies: int = 1
    is_many: bool = False
    is_pooled: bool = False


def chart_of(
    spec: ModelSpec, system_of: Callable[[ModelSpec], OpenSystem], values: Array | None = None
) -> Chart:
    """The chart of a machine. `system_of` gives the traced system of the machine, or of any box in it.

    `values` are those of its parameters. Two that differ in name or value never get the same symbol.
    """

    def read(below: Mapping[Notation, str]) -> tuple[Chart, list[Notation]]:
        symbols = Symbols(spec.params, values, below)
        reader = _ChartReader(spec, system_of, symbols)
        reader.visit(_Visit(spec, "", range(spec.states.size), paths_of_elements(spec.params.layout), {}))
        return reader.finished(), list(symbols.used)

    # A first reading finds which symbols appear, since only those need to be told apart.
    chart, used = read({})
    # An input may well have the symbol of the state that feeds it.
    inputs = {each.symbol for each in used if each.path not in spec.params.layout.entries}
    below = subscripts(used, {each.text for each in chart.compartments.values()} - inputs)
    return read(dict(zip(used, below, strict=True)))[0] if any(below) else chart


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
        flows: Each flow, as an arrow that has no ends yet, with its elements.
        moves: The numbered symbol of the rate of each move, by its two levels.
        notes: The lines for the legend.
    """

    def __init__(
        self, spec: ModelSpec, system_of: Callable[[ModelSpec], OpenSystem], symbols: Symbols
    ) -> None:
        self.spec = spec
        self.system_of = system_of
        self.symbols = symbols
        self.whole = system_of(spec)
        self.shown = paths_of_elements(spec.states)
        self.frames: dict[str, Frame] = {}
        self.many: set[int] = set()
        self.drifts: dict[int, list[str]] = {}
        self.flows: list[tuple[Arrow, Sequence[Transition]]] = []
        self.moves: dict[tuple[str, str], str] = {}
        self.notes: list[str] = []

    def visit(self, box: _Visit) -> None:
        """Read a box, and any boxes inside it."""
        spec = box.spec
        if box.is_many:
            self.many.update(box.states)
        if not isinstance(spec, Composite):
            self._read_box(box)
            return
        most = _MOST_SHARING if spec.diagram.junctions else _MOST_COPIES
        any_merged = False
        for group in self._like_boxes(spec):
            is_merged = len(group) > 1 and len(group) * box.copies > most
            any_merged |= is_merged
            if is_merged:
                self._show_as_first(group, box.states)
            drawn = group[:1] if is_merged else group
            for place in drawn:
                frame = _merged_frame(spec, group) if is_merged else Frame(escape(place.name))
                self.frames[box.prefix + place.name] = frame
                inner = self._inside(box, spec, place)
                self.visit(inner._replace(copies=box.copies * len(drawn), is_many=box.is_many or is_merged))
        if not any_merged:
            self._read_moves(box, spec)
            self._read_changes_of_level(box, spec)

    def _inside(self, outer: _Visit, composite: Composite, place: Place) -> _Visit:
        return _Visit(
            place.part,
            f"{outer.prefix}{place.name}.",
            [outer.states[i] for i in place.states],
            [outer.params[i] for i in place.params],
            self._fed(outer, composite, place.name),
            is_pooled=outer.is_pooled or composite.levels_box is not None,
        )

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

    def _read_moves(self, box: _Visit, composite: Composite) -> None:
        """Add the flows between the levels of a stratified machine."""
        for move in composite.strata.moves if composite.strata else ():
            notation = self.symbols.parameter(box.prefix + move.name)
            if not move.meaning.symbol:
                notation = notation._replace(symbol=self._move_symbol(move.source, move.target))
            self.symbols.used[notation] = None
            for path in composite.parts[move.source].states.paths:
                state = self._compartment_markup(f"{box.prefix}{move.source}.{path}")
                rate = f"{self.symbols.markup(notation)} {state}"
                self._add_flow(f"{box.prefix}{move.name}.{path}", move.name, rate)

    def _move_symbol(self, source: str, target: str) -> str:
        if len(source + target) <= _LONGEST_LEVELS:
            return f"m<SUB>{escape(source)}→{escape(target)}</SUB>"
        if (source, target) not in self.moves:
            rate = self.moves[source, target] = f"m<SUB>{len(self.moves) + 1}</SUB>"
            self.notes.append(f"<I>{rate}</I>:  the rate from {escape(source)} to {escape(target)}")
        return self.moves[source, target]

    def _read_changes_of_level(self, box: _Visit, composite: Composite) -> None:
        """Add the flows of a machine that gives the levels: an arrow for each compartment that they move."""
        levels = composite.levels_box
        if levels is None:
            return
        second = self._inside(box, composite, composite.places[-1])
        body = self.system_of(levels.machine)
        sizes = [escape(level) for level in composite.levels]
        writer = RateWriter(
            levels.machine, body, second.prefix, sizes, second.params, second.fed, self.symbols
        )
        names = self.whole.flow_names
        for entry, name in enumerate(body.flow_names.paths):
            path = second.prefix + name
            moves = [self.whole.flows[k] for k in names.span(names.entries[path])]
            moved = [(k, i) for k in body.flow_names.span(entry) for i in levels.moved]
            arrows: dict[tuple[str, str, int, float], list[Transition]] = {}
            for flow, (k, i) in zip(moves, moved, strict=True):
                if flow.rate != ZERO:
                    ends = self.shown[flow.source[0][0]], self.shown[flow.target[0][0]]
                    arrows.setdefault((*ends, k, levels.factors.get((k, i), 1.0)), []).append(flow)
            for (source, _, k, factor), elements in arrows.items():
                rate = writer.label([body.flows[k]], self._compartment_markup(source), factor)
                self.flows.append((_labelled(path, name, rate), elements))

    def _fed(self, outer: _Visit, composite: Composite, box: str) -> Fed:
        """Find which inputs of a box receive just one number or one parameter."""
        filled = composite.filled
        fed = {}
        for port in composite.parts[box].inputs:
            end = End(box, port, False)
            wires = filled.wires.get(end, ())
            signals = [(self._signal(outer, composite, source), weight) for source, _, weight in wires]
            given = [*signals, (filled.constants.get(end, 0.0), 1)]
            terms = [signal if weight == 1 else None for signal, weight in given if signal != 0] or [0.0]
            if len(terms) == 1 and isinstance(terms[0], str | float):
                fed[port] = terms[0]
        return fed

    def _signal(self, outer: _Visit, composite: Composite, source: End) -> str | float | None:
        """The number, or the path of the parameter, that leaves a port. It is None for anything else."""
        if not source.box:
            return outer.fed.get(source.port)
        part = composite.parts[source.box]
        body = self.system_of(part)
        outputs = body.remember("reading names", lambda: body.reading_names(part.signals))
        entry = outputs.entries[source.port]
        if outputs.shapes[entry]:
            return None
        op, _, data = body.graph.nodes[body.signals[outputs.starts[entry]]]
        if op == "param" and (name := part.params.layout.labels[data]) in part.params.layout.entries:
            return f"{outer.prefix}{source.box}.{name}"
        return data if op == "const" else None

    def _read_box(self, box: _Visit) -> None:
        """Read the flows and dynamics of a box that has no boxes inside it."""
        body = self.system_of(box.spec)
        own = [self._compartment_markup(self.shown[i]) for i in box.states]
        read = [f"Σ{markup}" for markup in own] if box.is_pooled else own
        writer = RateWriter(box.spec, body, box.prefix, read, box.params, box.fed, self.symbols)
        for entry, name in enumerate(body.flow_names.paths):
            elements = [body.flows[k] for k in body.flow_names.span(entry)]
            if not elements or writer.is_within_erlang_wait(elements):
                continue
            sources = elements[0].source
            if not box.is_pooled:
                self._add_flow(box.prefix + name, name, writer.label(elements))
            elif sources:
                rate = writer.label(elements, own[sources[0][0]])
                self._add_flow(box.prefix + name, name, rate)
                if "Σ" in (rate or ""):
                    self.notes.append("Σ:  the total over the levels")
            else:
                # Each level gets only its part of the births, so the box's own formula would be wrong.
                self._add_flow(box.prefix + name, name, None)
        if not box.is_pooled:
            self._read_dynamics(box, writer)

    def _compartment_markup(self, path: str) -> str:
        return self._state_markup(path, path.rpartition(".")[2])

    def _state_markup(self, path: str, name: str) -> str:
        """The symbol of the state with this path, or else `name`."""
        layout = self.spec.states
        declared = layout.descriptions[layout.entries[path]].symbol
        return symbol(name, declared) if declared else escape(name)

    def _read_dynamics(self, box: _Visit, writer: RateWriter) -> None:
        """Note how a box changes its states other than by flows."""
        body = self.system_of(box.spec)
        layout = box.spec.states
        for span in filter(None, map(layout.span, range(len(layout.paths)))):
            changes = self.drifts.setdefault(box.states[span.start], [])
            drifts = [(body.drift or body.rates)[i] for i in span]
            if any(drift != ZERO for drift in drifts):
                changes.append(f"′ = {writer.write(drifts) or '…'}")
            for trigger, _ in ticks_of(body):
                if effects := [trigger.effect[i] for i in span if i in trigger.effect]:
                    changes.append(f" ← {writer.write(effects) or '…'}")

    def _add_flow(self, path: str, name: str, rate: str | None) -> None:
        names = self.whole.flow_names
        if path in names.entries:
            elements = [self.whole.flows[k] for k in names.span(names.entries[path])]
            if any(flow.rate != ZERO and (flow.source or flow.target) for flow in elements):
                self.flows.append((_labelled(path, name, rate), elements))

    def finished(self) -> Chart:
        """Build the chart, once every box has been visited."""
        chart = Chart(self._compartments(), frames=self.frames, notes=list(dict.fromkeys(self.notes)))
        # The rates that may hold infections, and the arrow or the compartment that shows each.
        rates: list[tuple[int, str | None]] = []
        places: list[int | str] = []
        for unplaced, elements in self.flows:
            index = self._add_arrows(chart, unplaced, elements[0])
            rates += [(flow.rate, chart.arrows[index].source) for flow in elements]
            places += [index] * len(elements)
        infected = {i: self.shown[i] for i in sorted(self.spec.infected)}
        dynamics = self.whole.drift or self.whole.rates
        rates += [(dynamics[i], None) for i in infected]
        places += infected.values()
        causes = causes_of(self.whole, rates, infected)
        order = {path: k for k, path in enumerate(chart.compartments)}
        lines = [
            (cause, at)
            for at, found in zip(places, causes, strict=True)
            for cause in sorted(found & order.keys(), key=order.__getitem__)
        ]
        chart.infections = list(dict.fromkeys(lines))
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
            if "…" in drift or "+  ←" in drift or len(visible(drift)) > LONGEST_LABEL:
                drift = ""
            is_many = bool(total_shape(layout, layout.entries[path])) or start in self.many
            described = layout.descriptions[layout.entries[path]]
            text = self._state_markup(path, name)
            labels = " × ".join(
                ", ".join(axis) for axis in described.labels[: len(shape) - described.is_total]
            )
            if 0 < len(labels) <= _LONGEST_LABELS and not drift:
                text += f"<SUB>[{escape(labels)}]</SUB>"
            note = "; ".join(filter(None, (described.doc, described.unit, labels)))
            compartments[path] = Compartment(box, text, start in infected, is_many, drift, note)
        return compartments

    def _add_arrows(self, chart: Chart, unplaced: Arrow, flow: Transition) -> int:
        """Add a flow to the chart, and return the index of the arrow that carries its label."""
        sources = [(self.shown[i], -count) for i, count in flow.change.items() if count < 0]
        targets = [(self.shown[i], count) for i, count in flow.change.items() if count > 0]
        if not (sources or targets):
            # Those whom it counts stay where they are, as in a superinfection, so it is drawn as a loop.
            sources = targets = [(self.shown[i], 1) for i, _ in flow.source[:1]]
        source = sources[0][0] if sources else None
        target = targets[0][0] if targets else None
        arrow = unplaced._replace(source=source, target=target, waits=flow.after is not None)
        if any(len(side) > 1 or count > 1 for side in (sources, targets) for _, count in side):
            return _add_fork(chart, arrow, sources, targets)
        return _add_or_merge(chart.arrows, arrow)


def _labelled(path: str, name: str, rate: str | None) -> Arrow:
    """An arrow that has no ends yet. It bears its rate, or its name if the rate would not fit."""
    title = escape(name)
    text = rate if rate and len(visible(rate)) <= LONGEST_LABEL else title
    return Arrow(None, None, text, path, title=title, formula=rate or "")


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
        rate = arrow.formula if k == 0 else ""
        chart.arrows.append(arrow._replace(source=source, target=target, text="  ".join(words), formula=rate))
    return labelled


def _add_or_merge(arrows: list[Arrow], new: Arrow) -> int:
    """Flows with the same two ends share an arrow, as long as the sum of their rates fits beside it."""
    for k, other in enumerate(arrows):
        if (other.source, other.target) != (new.source, new.target) or new.waits or other.waits:
            continue
        if new.formula not in ("", new.text) or other.formula not in ("", other.text):
            continue  # The legend gives its formula.
        # The same formula twice comes from several levels, as their births do.
        summed = f"Σ[{new.text}]" if new.formula else new.text
        both = summed if other.text in (new.text, summed) else f"{other.text} + {new.text}"
        if len(visible(both)) <= LONGEST_LABEL:
            title = other.title if other.title == new.title else f"{other.title} + {new.title}"
            arrows[k] = other._replace(text=both, name=f"{other.name}, {new.name}", title=title, formula=both)
            return k
    arrows.append(new)
    return len(arrows) - 1


def _merged_frame(composite: Composite, group: Sequence[Place]) -> Frame:
    """The title of a frame that stands for a group of like boxes."""
    names = [place.name for place in group]
    title = listing(names) if len(names) <= _MOST_COPIES else f"{names[0]}, {names[1]}, …, {names[-1]}"
    note = f"× {len(names):,} {'levels' if composite.strata else 'boxes'}"
    has_moves = composite.strata and (composite.strata.moves or composite.levels_box)
    return Frame(escape(title), note + (", with moves" if has_moves else ""))
