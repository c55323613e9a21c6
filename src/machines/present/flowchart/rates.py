"""The rates of one box's flows, in the symbols of the whole chart."""

from bisect import bisect_right
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

from machines.expression.factors import Factors
from machines.expression.graph import ONE, ZERO
from machines.expression.tables import Array
from machines.model.flow import Transition
from machines.model.names import Layout
from machines.model.notation import Notation
from machines.model.parameter import ParameterSpace
from machines.model.spec import ModelSpec
from machines.model.stages import stage_count
from machines.model.system import OpenSystem
from machines.present.flowchart.formula import formula, symbol, with_subscript

# The inputs of a box that are fed just a number, or just one parameter, which is given by its full path.
Fed: TypeAlias = Mapping[str, float | str]


class Symbols:
    """The symbols of the parameters and inputs in one chart.

    Attributes:
        subscripts: For those that would print like another, the text that tells them apart.
        used: Those that have been written so far, as the keys of a dict.
    """

    def __init__(
        self, space: ParameterSpace, values: Array | None, subscripts: Mapping[Notation, str]
    ) -> None:
        self._space = space
        self._values = values
        self.subscripts = subscripts
        self.used: dict[Notation, None] = {}

    def parameter(self, path: str) -> Notation:
        """Parameters of one name and one value in several boxes count as one."""
        layout = self._space.layout
        entry = layout.entries[path]
        name = path.rpartition(".")[2]
        value: Hashable = None if self._values is None else self._values[layout.span(entry)].tobytes()
        return Notation(path, symbol(name, self._space.meanings[entry].symbol), (name, value))

    def markup(self, notation: Notation) -> str:
        return with_subscript(notation.symbol, self.subscripts.get(notation, ""))


class RateWriter:
    """Writes nodes of one box's graph as markup.

    Args:
        spec: The box.
        body: Its system.
        prefix: What its path adds to its own names.
        states: The markup of each of its states.
        params: The full path of each number among its parameters.
        fed: The inputs that are written as what feeds them.
        symbols: The chart's symbols.
    """

    def __init__(
        self,
        spec: ModelSpec,
        body: OpenSystem,
        prefix: str,
        states: Sequence[str],
        params: Sequence[str],
        fed: Fed,
        symbols: Symbols,
    ) -> None:
        self._graph = graph = body.graph.copy()
        self._symbols = symbols
        self._layouts = {"state": spec.states, "input": body.inputs, "param": spec.params.layout}
        self._states = list(states)
        self._notations = {
            graph.node("param", (), k): symbols.parameter(path) for k, path in enumerate(params)
        }
        # A check of a value is a term that is 0 whenever the check passes.
        self._numbers = dict.fromkeys(graph.find(body.order, "require"), ZERO)
        for k, name in enumerate(paths_of_elements(body.inputs)):
            node = graph.node("input", (), k)
            given = fed.get(name)
            if isinstance(given, float):
                self._numbers[node] = graph.const(given)
            elif given is not None:
                self._notations[node] = symbols.parameter(given)
            else:
                self._notations[node] = Notation(prefix + name, symbol(name, spec.inputs[name].symbol), name)
        self._indices = {
            graph.node(op, (), k): index
            for op, layout in self._layouts.items()
            for k, index in _indices(layout).items()
        }
        self._totals = self._totals_of_arrays()

    def _totals_of_arrays(self) -> dict[frozenset[int], str]:
        """The sum of an array I is ΣI, and that of the stages of E is E."""
        layout = self._layouts["state"]
        totals = {}
        for entry in range(len(layout.paths)):
            span = layout.span(entry)
            stages = stage_count(layout, entry)
            leaves = self._graph.leaves("state", len(span), span.start)
            if len(span) > stages:
                totals[frozenset(leaves)] = "Σ" + self._states[span.start].removeprefix("Σ")
            for k in range(0, len(span), stages) if stages > 1 else ():
                index = self._indices.get(leaves[k], "")
                totals[frozenset(leaves[k : k + stages])] = with_subscript(self._states[span.start], index)
        return totals

    def write(self, nodes: Sequence[int]) -> str | None:
        """One formula for a number, or for the elements of an array if its first, middle and last agree.

        What all the elements read from one place in an array is written with its index.
        """
        graph = self._graph
        roots = graph.substitute([nodes[0], nodes[len(nodes) // 2], nodes[-1]], self._numbers)
        read = [self._leaves_written(root) for root in roots]
        fixed = set.intersection(*({self._index_key(leaf) for leaf in leaves} for leaves in read))

        def markup(leaf: int) -> str:
            notation = self._notations.get(leaf)
            text = self._symbols.markup(notation) if notation else self._states[graph.nodes[leaf][2]]
            return with_subscript(text, self._indices.get(leaf, "") if self._index_key(leaf) in fixed else "")

        texts = {formula(graph, root, markup, self._totals) for root in set(roots)}
        if len(texts) > 1 or None in texts:
            return None
        self._symbols.used |= {self._notations[leaf]: None for leaf in read[0] if leaf in self._notations}
        return texts.pop()

    def _leaves_written(self, root: int) -> list[int]:
        """The states, inputs and parameters that appear in a formula, other than within a total."""
        leaves = []

        def note(leaf: int) -> str:
            leaves.append(leaf)
            return "x"

        formula(self._graph, root, note, self._totals)
        return leaves

    def _index_key(self, leaf: int) -> Hashable:
        """What identifies an element. The stages of one element count as one."""
        op, _, position = self._graph.nodes[leaf]
        return (self._states[position], self._indices.get(leaf)) if op == "state" else leaf

    def label(
        self, elements: Sequence[Transition], source: str | None = None, factor: float = 1
    ) -> str | None:
        """A flow's rate or delay. With `source`, that markup stands for the factor that is its source."""
        flow = elements[0]
        if flow.after is not None:
            delay = self.write([each.after or ZERO for each in elements]) or "a wait"
            if flow.speed == ONE:
                return f"after {delay}"
            return f"after {delay} at {self.write([each.speed for each in elements]) or 'a varying speed'}"
        if self._ends_erlang_wait(elements):
            return self._erlang_wait(elements)
        sampled = [flow, elements[len(elements) // 2], elements[-1]]
        rates = [each.rate if source is None else self._with_source(each, source) for each in sampled]
        return self.write(
            [self._graph.apply("multiply", (self._graph.const(factor), rate)) for rate in rates]
        )

    def _with_source(self, flow: Transition, markup: str) -> int:
        """The rate, in which the factor that is the flow's source has become a state with this markup."""
        graph = self._graph
        sources = [graph.node("state", (), i) for i, _ in flow.source]
        factors = Factors(graph, [flow.rate], sources)
        for leaf in factors.states_in(flow.rate):
            self._states.append(markup)
            own = graph.node("state", (), len(self._states) - 1)
            unchanged = {node: node for node in graph.reach([flow.rate])}
            return factors.copied(flow.rate, leaf, own, graph, unchanged)
        return flow.rate

    def _stage_left(self, flow: Transition) -> tuple[int, int]:
        """The stage that a flow leaves, counted from 1, and the number of stages of that state."""
        layout = self._layouts["state"]
        if len(flow.source) != 1:
            return 1, 1
        state = flow.source[0][0]
        entry = bisect_right(layout.starts, state) - 1
        stages = stage_count(layout, entry)
        return (state - layout.starts[entry]) % stages + 1, stages

    def _ends_erlang_wait(self, elements: Sequence[Transition]) -> bool:
        return all(stage == stages > 1 for stage, stages in map(self._stage_left, elements))

    def is_within_erlang_wait(self, elements: Sequence[Transition]) -> bool:
        """Whether a flow only takes members from one stage of a state to the next."""
        left = zip(elements, map(self._stage_left, elements), strict=True)
        return all(
            stage < stages and flow.target == ((flow.source[0][0] + 1, 1),) for flow, (stage, stages) in left
        )

    def _erlang_wait(self, elements: Sequence[Transition]) -> str:
        """Each of k stages is left at the rate k/d, from which the mean wait d is read back."""
        graph = self._graph
        _, stages = self._stage_left(elements[0])
        means = []
        for flow in elements:
            (per_member,) = graph.substitute([flow.rate], {graph.node("state", (), flow.source[0][0]): ONE})
            means.append(graph.apply("divide", (graph.const(stages), per_member)))
        return f"after {self.write(means) or 'a wait'}, in {stages} stages"


def _indices(layout: Layout) -> dict[int, str]:
    """By position, the index of each element of an array, such as `0,1` or `wild`. Stages are left out."""
    indices = {}
    for entry, shape in enumerate(layout.shapes):
        if shape:
            axes = len(shape) - layout.descriptions[entry].is_total
            for position, end in zip(layout.span(entry), layout.subscripts(entry), strict=True):
                indices[position] = ",".join(end[1:-1].split(",")[:axes])
    return indices


def paths_of_elements(layout: Layout) -> list[str]:
    """The path of each element, so an array's path is repeated."""
    return [path for entry, path in enumerate(layout.paths) for _ in layout.span(entry)]
