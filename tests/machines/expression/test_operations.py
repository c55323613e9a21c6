"""Every row of the table, through every reader of it. A new row is tested by being there."""

import inspect

import numpy as np
import pytest
import sympy
from scipy import special

from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.autodiff import jacobian
from machines.expression.graph import ZERO, Graph
from machines.expression.operations import OPERATIONS
from machines.present.symbols import expressions

POINTS = [(0.7, 0.3, 2.0), (1.9, 2.6, -1.0), (-2.3, 1.5, 0.5)]
OURS = {"dot": lambda a, b: a * b, "infection": lambda a: a, "where": np.where, "require": lambda a: 0 * a}


def reference(op):
    return OURS.get(op) or getattr(np, op, None) or getattr(special, op)


def cases(op):
    """The graph of the operation, its leaves and its node, and each point in its domain with the value."""
    function, graph = reference(op), Graph()
    count = 3 if op == "where" else getattr(function, "nin", 0) or len(inspect.signature(function).parameters)
    leaves = graph.leaves("state", count)
    with np.errstate(all="ignore"):
        values = [(np.array(point[:count]), float(function(*point[:count]))) for point in POINTS]
    return graph, leaves, graph.node(op, tuple(leaves)), [case for case in values if np.isfinite(case[1])]


@pytest.mark.parametrize("op", OPERATIONS)
def test_python_machine_code_and_sympy_give_what_numpy_gives(op):
    graph, leaves, node, values = cases(op)
    compiled = Workspace(Program(graph, {"f": [node]}, 0), np.empty(0), {})
    symbols = sympy.symbols("a b c", real=True)[: len(leaves)]
    (formula,) = expressions(graph, [node], {"state": symbols}, sympy.Float)
    assert values
    for point, wanted in values:
        (evaluated,) = graph.evaluate([node], lambda leaf, _, point=point: point[leaf[2]])
        symbolic = float(formula.subs(dict(zip(symbols, point, strict=True))))
        assert [evaluated, compiled("f", 0.0, point)[0], symbolic] == pytest.approx([wanted] * 3, rel=1e-13)


@pytest.mark.parametrize("op", OPERATIONS)
def test_the_partial_derivatives_match_central_differences(op):
    graph, leaves, node, values = cases(op)
    (row,) = jacobian(graph, [node], leaves)
    slopes, function = [row.get(j, ZERO) for j in range(len(leaves))], reference(op)
    for point, _ in values:
        steps = 1e-6 * np.eye(len(point))
        wanted = [(float(function(*point + step)) - float(function(*point - step))) / 2e-6 for step in steps]
        found = graph.evaluate(slopes, lambda leaf, _, point=point: point[leaf[2]])
        assert found == pytest.approx(wanted, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("op", [op for op, row in OPERATIONS.items() if row.sbml])
def test_libsbml_computes_what_numpy_does(op):
    libsbml = pytest.importorskip("libsbml")
    for point, wanted in cases(op)[3]:
        formula = libsbml.parseL3Formula(OPERATIONS[op].sbml.format(*(f"({x})" for x in point)))
        assert libsbml.SBMLTransforms.evaluateASTNode(formula) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize("a", [-7.5, -0.2, 1e-3, 1.0, 30.0, 1e6])
def test_the_slope_of_log_gamma_is_digamma_to_rounding(a):
    graph = Graph()
    leaves = graph.leaves("state", 1)
    (row,) = jacobian(graph, [graph.node("gammaln", tuple(leaves))], leaves)
    assert graph.evaluate([row[0]], lambda *_: a) == pytest.approx([special.digamma(a)], rel=1e-13)
