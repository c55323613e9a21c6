"""A system as it would stand in a paper."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction

import sympy
from sympy.printing.printer import Printer

from machines.expression.graph import Graph
from machines.expression.lags import push_down
from machines.model.descriptions import by_element, describe
from machines.model.model import Model
from machines.model.spec import Composite, ModelSpec
from machines.model.system import OpenSystem
from machines.present.symbols import TIME, check_traced, expressions, functions_of_time, parameter_symbols
from machines.transform.waits.forms import lagged_waits
from machines.transform.waits.stages import is_move, written_out

_DIGITS = 6
# A larger denominator would match some numbers by chance, and be no easier to read.
_LARGEST_DENOMINATOR = 100_000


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
        lines = (f"{printer._print(left)} &= {printer._print(right)}" for left, right in self._sides())
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${sympy.latex(self)}$$"

    def __repr__(self) -> str:
        lines = []
        for left, right in self._sides():
            title = f"d {left.expr.name}/dt" if left.is_Derivative else left
            lines.append(f"{title} = {sympy.sstr(right, full_prec=False)}")
        return "\n".join(lines)


def equations_of(model: Model, body: OpenSystem) -> Equations:
    """The differential equation of each state, both in full and with names for the signals on wires."""
    check_traced(body, "equations")
    body, outflows = _without_waits(body, model.spec.states.labels)
    graph, count = body.graph, len(body.rates)
    named = _signals(model, body)
    named = dict(sorted((named | _repeated_cases(graph, body.rates, named)).items()))
    paths = [*model.spec.states.labels, *body.inputs.labels, *outflows]
    symbols = _declared_symbols(model.spec, body, named.values())
    unknowns = [function(TIME) for function in functions_of_time([*paths, *named.values()], symbols)]
    leaves = {
        "time": TIME,
        "state": unknowns[:count],
        "input": unknowns[count : len(paths)],
        "param": parameter_symbols(model),
    }
    rates = expressions(graph, push_down(graph, body.rates), leaves, sympy.Float)
    pairs = zip(unknowns, rates, strict=False)
    system = Equations(sympy.Eq(sympy.Derivative(state, TIME), rate, evaluate=False) for state, rate in pairs)
    names = dict(zip(named, unknowns[len(paths) :], strict=True))
    brief = expressions(graph, [*body.rates, *names], leaves, _readable, names)
    system.brief = {
        each: names.get(node, rate) for each, node, rate in zip(system, body.rates, brief, strict=False)
    }
    system.definitions = [
        sympy.Eq(name, value, evaluate=False)
        for name, value in zip(names.values(), brief[count:], strict=True)
    ][::-1]
    return system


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


def _signals(model: Model, body: OpenSystem) -> dict[int, str]:
    """The paths of the wires' signals that the rates use, unless they are one symbol already."""
    graph, wired = body.graph, set(_sources(model.spec))
    outputs = zip(body.signals, body.reading_names(model.spec.signals).labels, strict=False)
    paths: dict[int, str] = {}
    for node, label in outputs:
        # A signal that passes through several ports is named for the outermost.
        if label in wired or label.rpartition("[")[0] in wired:
            paths.setdefault(node, label)
    return {
        node: paths[node]
        for node in graph.reach(body.rates)
        if node in paths and graph.nodes[node][1] and graph.nodes[node][0] != "table"
    }


def _sources(spec: ModelSpec) -> Iterator[str]:
    """Each box's output from which a wire leads to another box, at any depth."""
    if isinstance(spec, Composite):
        for target, wires in spec.filled.wires.items():
            yield from (f"{end.box}.{end.port}" for end, *_ in wires if end.box and target.box)
        for box, part in spec.parts.items():
            yield from (f"{box}.{path}" for path in _sources(part))


def _repeated_cases(graph: Graph, rates: Sequence[int], named: Mapping[int, str]) -> dict[int, str]:
    """A name for each choice between cases that would be printed more than once, such as a schedule."""
    printed, found = Counter(rates), list[int]()
    for node in reversed(graph.reach(rates)):
        op, args, _ = graph.nodes[node]
        if op == "where" and printed[node] > 1 and node not in named and not _is_condition(graph, node):
            found.append(node)
        for arg in args:
            printed[arg] += 1 if node in named or node in found[-1:] else printed[node]
    return {node: f"chi_{i}" for i, node in enumerate(found, 1)}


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
