"""`r0_formula`: the steps of `r0`, in symbols.

Wherever the algebra has a choice, such as between two roots, the machine's present numbers make it.
"""

import math
import random
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import sympy
from sympy import Expr, Matrix

from machines.analyse.equilibria.disease_free import disease_free
from machines.analyse.marks import unmarked, with_infected
from machines.analyse.reproduction.numbers import counted_states, generation_of, numbers
from machines.analyse.sources import source_compartments
from machines.analyse.vector_field import CompiledFunction, ParameterBatch, VectorField, study
from machines.api.machine import Machine, check_machine
from machines.compose.inline import system_of
from machines.expression.graph import Graph
from machines.expression.operations import COMPARISONS, STAIRCASES
from machines.expression.tables import Array, Mask
from machines.present.symbols import check_traced, expressions, parameter_symbols, printed_apart
from machines.transform.waits.stages import is_move

Substitution: TypeAlias = dict[Expr, Expr]

# With more infected states, a formula would fill pages.
_MOST_INFECTED = 40
# Collecting like terms takes too long in a sum with more terms than this.
_MOST_COLLECTED = 64
_NO_FORMULA = "Use r0 for the number."
# The time spent in a fixed wait is (1 − exp(−m·n))/m, which has a limit but no value at m = 0.
_NEARLY_ZERO = sympy.Float("1e-40", 120)


def r0_formula(
    machine: Machine, through: str | None = None, *, infected: Iterable[str] | None = None
) -> Expr:
    """R0 as a SymPy expression in the parameters, each a symbol whose `name` is its full path.

    Where the model branches (`if`, `min`, a start date), it is the formula of the branch that the machine's
    present values take. It is checked against `r0` at those values.
    """
    check_machine(machine, "what r0_formula takes")
    check_traced(system_of(machine.model.spec), "r0_formula")
    field, rows = study(machine, None)
    field = with_infected(field, rows, infected)
    (number,) = numbers(field, rows, rows, True, through, None)
    rows.report()
    if len(field.infected) > _MOST_INFECTED:
        raise ValueError(
            f"a formula for {len(field.infected)} infected states would be of no use. {_NO_FORMULA}"
        )
    if any(is_move(flow, dict.fromkeys(field.declared.stages, 0)) for flow in field.declared.flows):
        raise ValueError(
            f"members move between levels while they wait, so survival has no useful formula. {_NO_FORMULA}"
        )
    rest_at, symbols = disease_free(field, rows, rows, 0.0), parameter_symbols(machine.model)
    present = {
        symbol: _NEARLY_ZERO if x == 0 and field.declared.has_waits else sympy.Float(x)
        for symbol, x in zip(symbols, rows.values[0].tolist(), strict=False)
    }
    states = [sympy.Dummy(real=True) for _ in range(field.size)]
    leaves = {
        "time": sympy.S.Zero,
        "state": states,
        "param": [*symbols, *map(_exact, rows.values[0, len(symbols) :])],
    }
    graph = field.graph.copy()
    nodes = _present_branch(field, graph, field.with_trace_infection(rest_at.y), rows.values)
    rates, rest = (
        sympy.Matrix(expressions(graph, each, leaves, _exact)) for each in (nodes, unmarked(graph, nodes))
    )
    chosen = field.infected.tolist()
    healthy = {states[i]: sympy.S.Zero for i in chosen}
    F, V = (part[chosen, :].jacobian(list(healthy)).xreplace(healthy) for part in (rates - rest, -rest))
    if F.has(sympy.nan, sympy.zoo) or V.has(sympy.nan, sympy.zoo):
        raise ValueError(f"without infection a rate is 0/0, so no formula for R0 was found. {_NO_FORMULA}")
    start = _start(machine, field, rows, graph, leaves)
    left_out = [*chosen, *rest_at.growing[0].nonzero()[0].tolist()]
    free, roots = _settled(rates.xreplace(healthy), states, start, left_out, rest_at.y[0], present)
    counted = counted_states(field, generation_of(field), through)
    K = _generation_matrix(F, V, counted).xreplace(free).applyfunc(_tidy)
    power, degree = _radius(K, present, number)
    power = _collected(power).xreplace(roots)
    if not _agrees(power ** sympy.Rational(1, degree), present, number):
        raise ValueError(f"no formula for R0 was found for this model. {_NO_FORMULA}")
    power = printed_apart(power)
    # Left to itself, SymPy would put each factor under a root sign of its own.
    return power if degree == 1 else sympy.root(power, degree, evaluate=False)


def _exact(x: float) -> Expr:
    """A short decimal as a fraction, so that it can cancel."""
    return sympy.Rational(repr(float(x))) if math.isfinite(x) and len(repr(float(x))) < 12 else sympy.Float(x)


def _radicals(expression: Expr) -> list[Expr]:
    return [power for power in expression.atoms(sympy.Pow) if not power.exp.is_Integer]


def _tidy(expression: Expr) -> Expr:
    """Factored, with roots and functions such as exp(−g·n) left whole."""
    wholes = {
        part: sympy.Dummy()
        for part in (*expression.atoms(sympy.Function, sympy.Float), *_radicals(expression))
    }
    return sympy.factor(expression.xreplace(wholes)).xreplace({dummy: part for part, dummy in wholes.items()})


def _collected(expression: Expr) -> Expr:
    """Collect like terms in every sum: a·x·g + a·x·h + b·g + b·h·y becomes a·x·(g + h) + b·(g + h·y)."""
    if not expression.args:
        return expression
    if expression.is_Add and 2 < len(expression.args) <= _MOST_COLLECTED:
        splits = (_split_by(expression, symbol) for symbol in sorted(expression.free_symbols, key=str))
        shortest = min(splits, key=sympy.count_ops, default=expression)
        if sympy.count_ops(shortest) < sympy.count_ops(expression):
            expression = shortest
    return expression.func(*map(_collected, expression.args))


def _split_by(total: Expr, symbol: Expr) -> Expr:
    """The terms with this symbol and those without it, each factored."""
    without, having = total.as_independent(symbol, as_Add=True)
    return total if without == 0 else _tidy(having) + _tidy(without)


def _agrees(expression: Expr, present: Substitution, number: float, scale: float = 0.0) -> bool:
    """Whether the expression has the value `number` at the present values."""
    try:
        return (
            abs(complex(sympy.sympify(expression).xreplace(present).evalf()) - number)
            <= 1e-6 * max(abs(number), scale) + 1e-12
        )
    except TypeError:
        return False


def _present_branch(field: VectorField, graph: Graph, y: Array, values: Array) -> list[int]:
    """The rates, with every choice fixed as it falls at these states and parameter values."""
    order = graph.reach(field.nodes)
    value = dict(
        zip(order, CompiledFunction(graph, order, field.parameters)(0.0, y, values)[0].tolist(), strict=True)
    )

    def taken(node: int, op: str, args: tuple[int, ...], data: object) -> int | None:
        old = graph.nodes[node][1]
        if op in COMPARISONS or op in STAIRCASES or op == "table":
            return graph.const(value[node])
        if op == "where" and field.declared.has_waits and graph.find(old[2:], "expm1"):
            return args[2]  # The other branch is only this one's series about 0.
        if op in ("minimum", "maximum"):
            return args[0] if value[old[0]] == value[node] else args[1]
        return args[0] if op == "remainder" and value[old[0]] == value[node] else None

    new = graph.rewrite(field.nodes, taken)
    return [new[node] for node in field.nodes]


def _start(
    machine: Machine,
    field: VectorField,
    rows: ParameterBatch,
    graph: Graph,
    leaves: Mapping[str, Expr | list[Expr]],
) -> list[Expr]:
    """The initial values, with the infected put back."""
    start = [
        expressions(graph, [node], leaves, _exact)[0]
        if math.isnan(given) and node is not None
        else _exact(given)
        for node, given in zip(field.system.initial, machine.model.start, strict=True)
    ]
    for i, source in enumerate(source_compartments(field, rows).of.tolist()):
        if source >= 0:
            start[source] += start[i]
    return [sympy.expand(each) for each in start]


def _settled(
    rates: Matrix,
    states: Sequence[Expr],
    start: Sequence[Expr],
    left_out: list[int],
    y: Array,
    present: Substitution,
) -> tuple[Substitution, Substitution]:
    """The uninfected states at rest: as they start, or else the solution that the numbers pick.

    Factoring around the root of a quadratic can take minutes. So such a value is one new symbol, which joins
    `present`; the second result says what each stands for.
    """
    free = {
        state: value for i, (state, value) in enumerate(zip(states, start, strict=True)) if i not in left_out
    }
    rate_of = {state: rate for state, rate in zip(states, rates, strict=True) if state in free and rate != 0}
    target = dict(zip(states, y.tolist(), strict=True))
    roots: Substitution = {}
    for group in _coupled_groups(rate_of):
        fixed = {state: value for state, value in free.items() if state not in group}
        some = sympy.Matrix([rate_of[state].xreplace(fixed) for state in group])
        if some.xreplace(free).applyfunc(_tidy).is_zero_matrix:
            continue
        shift = sympy.Matrix([state - free[state] for state in group])
        totals = [row.dot(shift) for row in _conserved(some, group)]
        found = _solved([*some, *totals], {state: target[state] for state in group}, present)
        for state, value in {each: found.get(each, each).xreplace(free) for each in group}.items():
            if _radicals(value):
                root = free[state] = sympy.Dummy(real=True)
                roots[root] = value.xreplace(roots)
                present[root] = value.xreplace(present).evalf()
            else:
                free[state] = _tidy(value)
    return free, roots


def _coupled_groups(rate_of: Substitution) -> list[list[Expr]]:
    """The states in groups that must be solved for together, because their rates read each other."""
    links = [(a, b) for a in rate_of for b in rate_of if rate_of[a].has(b)]
    return list(sympy.utilities.iterables.connected_components((list(rate_of), links)))


def _solved(equations: Sequence[Expr], target: Mapping[Expr, float], present: Substitution) -> Substitution:
    """The solution that is at `target` for the present values, found one unknown at a time.

    SymPy's own search for all solutions can run for minutes, with no answer, over two quadratics.
    """
    numbers, scale = {**present, **target}, max(map(abs, target.values()))
    numerators = [sympy.numer(_tidy(each)) for each in equations]
    numerators = [numerator for numerator in numerators if numerator.has(*target)]
    choices = [
        (
            sympy.degree(factor, x) if factor.is_polynomial(x) else 2,
            sympy.count_ops(factor),
            numerator,
            factor,
            x,
        )
        for numerator in numerators
        for factor in (each.as_base_exp()[0] for each in sympy.Mul.make_args(numerator))
        for x in target
        if factor.has(x)
    ]
    for degree, _, numerator, factor, x in sorted(choices, key=lambda choice: choice[:2]):
        if degree > 2 or (degree == 2 and len(factor.free_symbols & target.keys()) > 1):
            continue
        with suppress(NotImplementedError):
            for root in sympy.solve(factor, x, simplify=False, check=False):
                if _agrees(root, numbers, target[x], scale):
                    others = [each.xreplace({x: root}) for each in numerators if each != numerator]
                    found = _solved(others, target, present)
                    return found | {x: root.xreplace(found)}
    if numerators:
        raise ValueError(f"no formula for the disease-free state was found. {_NO_FORMULA}")
    return {}


def _conserved(rates: Matrix, group: Sequence[Expr]) -> list[Matrix]:
    """The weights of each sum of these states that never changes."""
    draw = random.Random(0).randint
    samples = [
        rates.xreplace({state: sympy.Integer(draw(1, 999)) for state in group}) for _ in range(len(group) + 1)
    ]
    matrix = sympy.Matrix.hstack(*samples).T
    # Elimination in symbols is slow, and numbers show at once if nothing is conserved.
    numbers = np.array(matrix.xreplace(_anywhere(matrix)).evalf(), dtype=complex)
    if np.isfinite(numbers).all() and np.linalg.matrix_rank(numbers, rtol=1e-10) == len(group):
        return []
    return list(matrix.nullspace(simplify=_tidy))


def _anywhere(expression: Matrix) -> Substitution:
    """Values for its symbols at which nothing vanishes by chance."""
    draw = random.Random(0).uniform
    return {symbol: sympy.Float(draw(0.1, 1), 40) for symbol in sorted(expression.free_symbols, key=str)}


def _generation_matrix(F: Matrix, V: Matrix, counted: Mask) -> Matrix:
    """K among the states that infections enter. V is inverted with a single symbol for each entry."""
    entered = [i for i in range(F.rows) if not F[i, :].is_zero_matrix]
    matters = [i for i in range(V.rows) if not (V[:, i].is_zero_matrix and F[:, i].is_zero_matrix)]
    entered = [i for i in entered if i in matters]
    stand_ins = {entry: sympy.Dummy() for entry in V if entry != 0}
    short = V.applyfunc(lambda entry: stand_ins.get(entry, entry))[matters, matters]
    columns = short.LUsolve(sympy.eye(V.rows)[matters, entered]).xreplace(
        {d: e for e, d in stand_ins.items()}
    )
    K = F[entered, matters] * columns
    h, o = ([k for k, i in enumerate(entered) if counted[i] == wanted] for wanted in (True, False))
    return K[h, h] + K[h, o] * (sympy.eye(len(o)) - K[o, o]).LUsolve(K[o, h]) if o else K


def _radius(K: Matrix, present: Substitution, number: float) -> tuple[Expr, int]:
    """The root of the characteristic polynomial that is R0 at the present values, as R0ⁿ and n."""
    stand_ins = {entry: sympy.Dummy() for entry in K if entry != 0}
    entries, x = {dummy: entry for entry, dummy in stand_ins.items()}, sympy.Dummy()
    anywhere = _anywhere(K)
    sampled = {dummy: entry.xreplace(anywhere).evalf(40) for dummy, entry in entries.items()}
    for block in K.strongly_connected_components():
        coefficients = (
            K[block, block].applyfunc(lambda entry: stand_ins.get(entry, entry)).charpoly(x).all_coeffs()
        )
        # A matrix of low rank has coefficients that vanish only once its entries are put back.
        sizes = [
            sum(abs(term.xreplace(sampled)) for term in sympy.Add.make_args(each)) for each in coefficients
        ]
        kept = [
            each if abs(each.xreplace(sampled)) > 1e-13 * size else 0
            for each, size in zip(coefficients, sizes, strict=True)
        ]
        powers = [k for k, each in enumerate(kept) if each != 0]
        stride = math.gcd(*powers) or 1
        # The polynomial is z² − a·z − b in z = x^stride, if it has a formula at all.
        lower = kept[stride : powers[-1] + 1 : stride]
        a, b, *_ = [*(_tidy(-sympy.sympify(each).xreplace(entries)) for each in lower), 0, 0]
        if powers[-1] <= 2 * stride:
            power = sympy.sympify(a) if b == 0 else (a + sympy.sqrt(_tidy(a**2 + 4 * b))) / 2
            if _agrees(power ** sympy.Rational(1, stride), present, number):
                return power, stride
    raise ValueError(
        f"R0 is a root of a polynomial of degree above two, which has no useful formula. {_NO_FORMULA}"
    )
