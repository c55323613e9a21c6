"""A system as it would stand in a paper."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction

import sympy
from sympy.printing.printer import Printer

from machines.expression.graph import ONE, Graph
from machines.expression.lags import push_down
from machines.expression.operations import COMPARISONS
from machines.model.descriptions import by_element, describe
from machines.model.model import Model
from machines.model.names import Layout, unused_name
from machines.model.spec import Composite, ModelSpec
from machines.model.system import OpenSystem
from machines.present.symbols import TIME, check_traced, expressions, functions_of_time, parameter_symbols
from machines.transform.waits.forms import lagged_waits
from machines.transform.waits.stages import is_move, written_out
from wiring import listing

_DIGITS = 6
# A larger denominator would match some numbers by chance, and be no easier to read.
_LARGEST_DENOMINATOR = 100_000
# Equations with more symbols than this fill over ten pages, and SymPy takes many seconds to write them.
_MOST_SYMBOLS = 4000
# Where only some equations are asked for, a signal with more symbols than this is left as an input.
_LONGEST_DEFINITION = 200
# A sum of at least so many states gets a name, if it would be printed more than once.
_SHORTEST_NAMED_TOTAL = 5
# So does any other part with at least so many symbols.
_SHORTEST_NAMED_PART = 14
# About so many characters of a right side fit on a line of a page.
_LINE_WIDTH = 60


class Equations(list[sympy.Eq]):
    """A list of SymPy equations, each written out in full.

    It prints, as text or as aligned LaTeX, with a name for each wire's signal. `definitions` has an equation
    for each of those names, and `brief` maps each equation to the right side that is printed for it.
    """

    definitions: Sequence[sympy.Eq] = ()
    brief: Mapping[sympy.Eq, sympy.Expr] = {}

    def _sides(self) -> Iterator[tuple[sympy.Expr, sympy.Expr]]:
        yield from ((each.lhs, self.brief.get(each, each.rhs)) for each in self)
        yield from ((each.lhs, each.rhs) for each in self.definitions)

    def _latex(self, printer: Printer) -> str:
        lines = (f"{printer._print(left)} &= {_in_lines(right, printer)}" for left, right in self._sides())
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${sympy.latex(self)}$$"

    def __repr__(self) -> str:
        lines = []
        for left, right in self._sides():
            title = f"d {left.expr.name}/dt" if left.is_Derivative else left
            lines.append(f"{title} = {sympy.sstr(right, full_prec=False)}")
        return "\n".join(lines)


def _in_lines(side: sympy.Expr, printer: Printer) -> str:
    """The LaTeX of a right side, with gains before losses, and broken between terms to fit a page."""
    terms = sorted(side.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
    lines = [""]
    room = _LINE_WIDTH
    for term in terms:
        width = max(_width(printer._print(part)) for part in sympy.fraction(term))
        if lines[-1] and width > room:
            lines.append("")
            room = _LINE_WIDTH
        text = printer._print(term)
        lines[-1] += f" {text}" if term is terms[0] or text.startswith("-") else f" + {text}"
        room -= width + 2
    return " \\\\\n&\\quad".join(lines).lstrip()


def _width(latex: str) -> int:
    """Roughly how many characters wide some LaTeX is set. A Greek letter counts as one."""
    without_layout = re.sub(r"\\(left|right|mathrm|frac|,)|[{}_^ ]", "", latex)
    return len(re.sub(r"\\[A-Za-z]+", "x", without_layout))


def equations_of(model: Model, body: OpenSystem, only: str | Iterable[str] | None = None) -> Equations:
    """The differential equations of the states, both in full and with names for the signals on wires."""
    check_traced(body, "equations")
    states = model.spec.states
    chosen = _chosen_states(states, only)
    body, outflows = _without_waits(body, states.labels)
    graph = body.graph
    roots = [body.rates[i] for i in chosen]
    named = _signals(model, body, roots)
    inputs = [*body.inputs.labels, *outflows]
    if len(chosen) < states.size:
        roots, named, undefined = _with_long_signals_as_inputs(graph, roots, named, len(inputs))
        inputs += undefined
    in_use = {*states.labels, *inputs}
    repeated = {
        node: unused_name(name, in_use) for node, name in _repeated_parts(graph, roots, named).items()
    }
    named = dict(sorted((named | repeated).items()))
    if only != "*":
        _check_size(states, chosen, _symbol_counts(graph, roots, named), [*roots, *named])

    parameters = parameter_symbols(model)
    paths = [*states.labels, *inputs, *named.values()]
    symbols = _declared_symbols(model.spec, body, paths[states.size :])
    taken = [parameters[graph.nodes[leaf][2]].label for leaf in graph.find(roots, "param")]
    unknowns = [function(TIME) for function in functions_of_time(paths, symbols, taken)]
    leaves = {"time": TIME, "state": unknowns, "input": unknowns[states.size :], "param": parameters}
    rates = expressions(graph, push_down(graph, roots), leaves, sympy.Float)
    system = Equations(
        sympy.Eq(sympy.Derivative(unknowns[i], TIME), rate, evaluate=False)
        for i, rate in zip(chosen, rates, strict=True)
    )
    names = dict(zip(named, unknowns[states.size + len(inputs) :], strict=True))
    brief = expressions(graph, [*roots, *names], leaves, _readable, names)
    system.brief = {
        each: names.get(node, rate) for each, node, rate in zip(system, roots, brief, strict=False)
    }
    definitions = dict(zip(names.values(), brief[len(roots) :], strict=True))
    system.definitions = [sympy.Eq(name, value, evaluate=False) for name, value in definitions.items()][::-1]
    return system


def _chosen_states(states: Layout, only: str | Iterable[str] | None) -> list[int]:
    """The positions of the states that are meant by some names of boxes, states or elements."""
    if only is None or only == "*":
        return list(range(states.size))
    chosen: set[int] = set()
    for name in [only] if isinstance(only, str) else only:
        in_box = [i for i, label in enumerate(states.labels) if label.startswith(f"{name}.")]
        chosen.update(in_box or states.reading(name).index.ravel().tolist())
    return sorted(chosen)


def _symbol_counts(graph: Graph, roots: Sequence[int], named: Mapping[int, str]) -> dict[int, int]:
    """How many symbols and numbers it takes to write each node, if those that are named count as one."""
    counts: dict[int, int] = {}
    for node in graph.reach(roots):
        args = graph.nodes[node][1]
        counts[node] = sum(1 if arg in named else counts[arg] for arg in args) or 1
    return counts


def _with_long_signals_as_inputs(
    graph: Graph, roots: Sequence[int], named: Mapping[int, str], first_input: int
) -> tuple[list[int], dict[int, str], list[str]]:
    """The new roots, the signals that are still defined, and the names of those that have become inputs."""
    counts = _symbol_counts(graph, roots, named)
    long = [node for node in named if counts[node] > _LONGEST_DEFINITION]
    leaves = dict(zip(long, graph.leaves("input", len(long), first_input), strict=True))
    new = graph.rewrite(roots, lambda node, *_: leaves.get(node))
    new_roots = [new[root] for root in roots]
    needed = set(graph.reach(new_roots))
    defined = {new[node]: path for node, path in named.items() if node not in leaves and new[node] in needed}
    return new_roots, defined, [named[node] for node in long]


def _check_size(
    states: Layout, chosen: Sequence[int], counts: Mapping[int, int], sides: Sequence[int]
) -> None:
    """Refuse equations that nobody could read, and say how to ask for fewer."""
    size = sum(counts[node] for node in sides)
    if size <= _MOST_SYMBOLS or len(chosen) == 1:
        return
    sizes: Counter[str] = Counter()
    for i, node in zip(chosen, sides, strict=False):
        sizes[states.labels[i].partition("[")[0].rpartition(".")[0]] += counts[node]
    boxes = [repr(box) for box, each in sizes.items() if box and each <= _MOST_SYMBOLS / 2]
    element = states.labels[chosen[len(chosen) // 2]]
    raise ValueError(
        f"these {len(chosen):,} equations have {size:,} symbols, which are too many to read. Ask for one "
        f"element, as in equations(machine, {element!r})"
        + (f", or for one box: {listing(boxes, 4)}" if boxes else "")
        + '. To compute with them all, use equations(machine, "*").'
    )


def _declared_symbols(spec: ModelSpec, body: OpenSystem, signals: Iterable[str]) -> dict[str, str | None]:
    """The symbols that the user gave to the states, the inputs and these signals on wires, by label."""
    symbols = {label: describe(spec, label).symbol for label in signals}
    for entry, (name, port) in enumerate(spec.inputs.items()):
        symbols |= {name + end: port.symbol for end in body.inputs.subscripts(entry)}
    states = zip(spec.states.labels, by_element(spec.states), strict=True)
    return symbols | {label: described.symbol for label, described in states}


def _without_waits(body: OpenSystem, labels: Sequence[str]) -> tuple[OpenSystem, list[str]]:
    """Write each fixed delay as a lagged term, and return that system with no names.

    Where a delay has no such formula, the delayed outflows become extra inputs, whose names are returned.
    """
    stages = dict.fromkeys(body.stages, 0)
    if not any(is_move(flow, stages) for flow in body.flows):
        with suppress(ValueError):
            return lagged_waits(body, labels).editable(), []
    body = body.editable()
    flows = zip(body.flows, body.flow_names.labels, strict=True)
    waiting = {flow.rate: name for flow, name in flows if flow.after is not None}
    unknown = body.graph.leaves("input", len(waiting), body.inputs.size)
    return written_out(body, dict(zip(waiting, unknown, strict=True))), list(waiting.values())


def _signals(model: Model, body: OpenSystem, roots: Sequence[int]) -> dict[int, str]:
    """The paths of the wires' signals that the roots use, unless they are one symbol already."""
    graph, wired = body.graph, set(_sources(model.spec))
    outputs = zip(body.signals, body.reading_names(model.spec.signals).labels, strict=False)
    paths: dict[int, str] = {}
    for node, label in outputs:
        # A signal that passes through several ports is named for the outermost.
        if label in wired or label.rpartition("[")[0] in wired:
            paths.setdefault(node, label)
    return {
        node: paths[node]
        for node in graph.reach(roots)
        if node in paths and graph.nodes[node][1] and graph.nodes[node][0] != "table"
    }


def _sources(spec: ModelSpec) -> Iterator[str]:
    """Each box's output from which a wire leads to another box, at any depth."""
    if isinstance(spec, Composite):
        for target, wires in spec.filled.wires.items():
            yield from (f"{end.box}.{end.port}" for end, *_ in wires if end.box and target.box)
        for box, part in spec.parts.items():
            yield from (f"{box}.{path}" for path in _sources(part))


def _repeated_parts(graph: Graph, rates: Sequence[int], named: Mapping[int, str]) -> dict[int, str]:
    """Names for what would be printed more than once: N for a total, χ for cases, and w for a long part."""
    order = graph.reach(rates)
    summed = _states_summed(graph, order)
    counts = _symbol_counts(graph, rates, named)
    printed = Counter(rates)
    found: dict[int, str] = {}
    # For each letter, the number of each part. Sums of the same states in another order are one part.
    numbers: dict[str, dict[Hashable, int]] = {"N": {}, "chi": {}, "w": {}}

    def letter_for(node: int) -> str | None:
        op = graph.nodes[node][0]
        if len(summed.get(node, ())) >= _SHORTEST_NAMED_TOTAL:
            return "N"
        if op != "where" and (counts[node] < _SHORTEST_NAMED_PART or op in COMPARISONS):
            return None
        if op == "where" and _is_condition(graph, node):
            return None
        return "chi" if op == "where" else "w"

    for node in reversed(order):
        if printed[node] > 1 and node not in named and (letter := letter_for(node)):
            known = numbers[letter]
            found[node] = f"{letter}_{known.setdefault(summed.get(node, node), len(known) + 1)}"
        for arg in graph.nodes[node][1]:
            printed[arg] += 1 if node in named or node in found else printed[node]
    return found


def _states_summed(graph: Graph, order: Iterable[int]) -> dict[int, tuple[int, ...]]:
    """For each node that is a plain sum of states, the nodes of those states."""
    summed: dict[int, tuple[int, ...]] = {}
    for node in order:
        op, args, _ = graph.nodes[node]
        is_plain_sum = op == "add" or (op == "dot" and set(args[::2]) == {ONE})
        terms = args[1::2] if op == "dot" else args
        if op == "state":
            summed[node] = (node,)
        elif is_plain_sum and all(term in summed for term in terms):
            states = [state for term in terms for state in summed[term]]
            if len(set(states)) == len(states):
                summed[node] = tuple(sorted(states))
    return summed


def _is_condition(graph: Graph, node: int) -> bool:
    """Whether it serves only to choose, as `a and b` does. It is then printed as part of a case."""
    return all(
        args[0] == node and node not in args[1:] and op == "where"
        for op, args, _ in graph.nodes
        if node in args
    )


def _readable(x: float) -> sympy.Expr:
    """A constant as it was probably written: 0.25, 1/365, 2π/365 or log 2. Any other is rounded."""
    if math.isfinite(x) and float(f"{x:.{_DIGITS}g}") != x:
        for unit in (sympy.S.One, sympy.pi, sympy.log(2)):
            ratio = Fraction(x / float(unit)).limit_denominator(_LARGEST_DENOMINATOR)
            if math.isclose(ratio * float(unit), x, rel_tol=1e-15):
                return sympy.Rational(ratio) * unit
    return sympy.Float(x, _DIGITS)
