"""A system as it would stand in a paper."""

from typing import Any

import sympy

from machines.expression.lags import push_down
from machines.model.model import Model
from machines.model.system import OpenSystem
from machines.present.symbols import TIME, check_traced, expressions, functions_of_time, parameter_symbols


class Equations(list[Any]):
    """A list of SymPy equations, which prints as aligned LaTeX."""

    def _latex(self, printer: Any) -> str:
        lines = (f"{printer._print(each.lhs)} &= {printer._print(each.rhs)}" for each in self)
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${sympy.latex(self)}$$"

    def __repr__(self) -> str:
        return "\n".join(f"d {each.lhs.expr.name}/dt = {each.rhs}" for each in self)


def equations_of(model: Model, body: OpenSystem) -> Equations:
    check_traced(body, "equations")
    graph, count = body.graph.copy(), len(body.rates)
    unknowns = [
        function(TIME) for function in functions_of_time([*model.spec.states.labels, *body.inputs.labels])
    ]
    leaves = {
        "time": TIME,
        "state": unknowns[:count],
        "input": unknowns[count:],
        "param": parameter_symbols(model),
    }
    rates = expressions(graph, push_down(graph, body.rates), leaves, sympy.Float)
    pairs = zip(unknowns, rates, strict=False)
    return Equations(sympy.Eq(sympy.Derivative(state, TIME), rate, evaluate=False) for state, rate in pairs)
