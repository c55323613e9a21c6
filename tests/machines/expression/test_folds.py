import math

import numpy as np
import pytest

from machines.expression.folds import Rules
from machines.expression.graph import Graph
from machines.expression.operations import OPERATIONS, Form, operations_of
from machines.expression.tracer import Tracer
from machines.transform.extinction import can_die_out


class Degree(Rules[float]):
    def leaf(self, node):
        return 1 if self.graph.varies[node] else 0

    def sum(self, node, terms):
        return max(terms)

    def product(self, node, left, right):
        return left + right

    def power(self, node, facts):
        return facts[0] * self.graph.exponent(node)

    def other(self, node, facts):
        return math.inf if any(facts) else 0


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x, y, k: np.exp(k) * x * y - x, 2),
        (lambda x, y, k: np.array([x, k]) @ np.array([x * y, y]), 3),
        (lambda x, y, k: np.where(np.sin(x) > 0, -(x**5), np.sqrt(y)), 5),
        (lambda x, y, k: np.exp(x), math.inf),
    ],
)
def test_a_fold_finds_the_degree_of_a_polynomial(function, degree):
    graph = Graph()
    leaves = [*graph.leaves("state", 2), *graph.leaves("param", 1)]
    root = function(*(Tracer(graph, leaf) for leaf in leaves)).node
    assert Degree(graph).fold([root])[root] == degree


@pytest.mark.parametrize("name", sorted(operations_of(Form.LINEAR, Form.MAGNITUDE, Form.THROUGH_ZERO)))
def test_an_operation_whose_form_says_so_is_zero_at_zero(name):
    assert OPERATIONS[name].value(0.0) == 0


@pytest.mark.parametrize(
    ("rates", "dying"),
    [
        (lambda S, I: [1 - S * I, S * I - I], [1]),
        (lambda S, I: [1 - S, np.minimum(S * I, 2 * I) - I], [1]),
        (lambda S, I: [1 - S, S * I - I + 0.1], []),
        # An oscillator: both rest at zero, but each drives the other below it.
        (lambda x, v: [v, -x], []),
    ],
)
def test_the_states_that_can_die_out(rates, dying):
    graph = Graph()
    nodes = [rate.node for rate in rates(*(Tracer(graph, leaf) for leaf in graph.leaves("state", 2)))]
    assert can_die_out(graph, nodes) == dying
