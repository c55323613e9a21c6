"""`equations`: a machine as it would stand in a paper."""

from typing import Any

import sympy

from machines.compose.inline import body_of
from machines.define.machine import Machine, check_machine
from machines.expression.lags import push_down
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


def equations(machine: Machine) -> Equations:
    """The composed system: a SymPy equation for the rate of each state, in the order of `state_names`.

    States and outer inputs are functions of `t`. A parameter is a symbol whose `name` is its full path, and
    which prints in LaTeX as its `symbol`. Events are not shown.
    """
    check_machine(machine, "what equations takes")
    body = body_of(machine._structure)
    check_traced(body, "equations")
    graph, count = body.graph.copy(), len(body.rates)
    unknowns = [function(TIME) for function in functions_of_time([*machine.state_names, *body.inputs.labels])]
    leaves = {
        "time": TIME,
        "state": unknowns[:count],
        "input": unknowns[count:],
        "param": parameter_symbols(machine),
    }
    rates = expressions(graph, push_down(graph, body.rates), leaves, sympy.Float)
    pairs = zip(unknowns, rates, strict=False)
    return Equations(sympy.Eq(sympy.Derivative(state, TIME), rate, evaluate=False) for state, rate in pairs)
