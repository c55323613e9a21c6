import numpy as np
import pytest
from scipy import special

from machines.expression.autodiff import jacobian
from machines.expression.graph import Graph
from machines.expression.tracer import Tracer

SMOOTH = """
    add subtract multiply divide power remainder minimum maximum arctan2 hypot logaddexp negative absolute
    sqrt exp expm1 log log1p sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh floor
"""


def slopes(function, point):
    graph = Graph()
    leaves = graph.leaves("state", 2)
    (row,) = jacobian(graph, [function(*(Tracer(graph, leaf) for leaf in leaves)).node], leaves)
    return graph.evaluate([row.get(j, graph.const(0)) for j in range(2)], lambda node, _: point[node[2]])


@pytest.mark.parametrize("ufunc", [*(getattr(np, name) for name in SMOOTH.split()), special.erf])
def test_a_derivative_matches_central_differences(ufunc):
    def function(a, b):
        return ufunc(*(a * b, b * b)[: ufunc.nin])

    point = np.array([1.7, 0.4])
    wanted = [(function(*point + step) - function(*point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert slopes(function, point) == pytest.approx(wanted, rel=1e-7, abs=1e-9)


def test_a_branch_that_is_not_taken_leaves_no_nan_in_the_derivative():
    assert slopes(lambda a, b: np.where(a > 0, np.sqrt(a), b), [-1.0, 2.0]) == [0, 1]
