"""The log density of one observation as a graph, from which its derivatives are compiled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from machines.api.machine import Machine
from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.autodiff import jacobian
from machines.expression.graph import ZERO, Graph
from machines.expression.tables import Array
from machines.expression.tracer import Tracer, node_of, where
from machines.model.errors import check_signature
from machines.model.names import BadName, Layout
from machines.model.values import Values
from machines.study.fitting.losses import LOSSES
from machines.trace.function import trace
from machines.trace.function_spec import Ask, FunctionSpec, Point, Scope
from wiring import cached_property

# A user's loss: minus the log-likelihood from (y, mean, p), where p holds the machine's parameters.
LossFunction = Callable[[float, float, Values], float]

_NEGLIGIBLE_MEAN = 1e-12


class LossDerivatives(NamedTuple):
    """The log density of each observation, with its derivatives by the mean and then by each argument.

    Attributes:
        log_density: One number for each observation.
        gradient: A row for each observation.
        hessian: A square matrix for each observation.
    """

    log_density: Array
    gradient: Array
    hessian: Array


@dataclass(frozen=True, eq=False)
class TracedLoss:
    """A log density whose inputs are y, the trials, the mean and then its arguments, in this order.

    A built-in loss has one argument, its noise. A user's has one for each parameter that it reads.

    Attributes:
        graph: The nodes. The inputs are its states.
        arguments: How many arguments there are.
        strict: The node of the log density, which is not finite where the mean makes y impossible.
        lenient: The same, but that a built-in loss stays finite there, so that a search can find its way out.
    """

    graph: Graph
    arguments: int
    strict: int
    lenient: int

    def log_density(self, y: Array, trials: Array, mean: Array, arguments: Sequence[Array]) -> Array:
        """The strict log density. The arrays are broadcast together."""
        return _evaluated(self._value_program, [y, trials, mean, *arguments])[..., 0]

    def derivatives(
        self, y: Array, trials: Array, mean: Array, arguments: Sequence[Array]
    ) -> LossDerivatives:
        """The lenient log density and its derivatives, for one row of observations."""
        rows = _evaluated(self._derivative_program, [y, trials, mean, *arguments])
        size = 1 + self.arguments
        return LossDerivatives(rows[:, 0], rows[:, 1 : 1 + size], rows[:, 1 + size :].reshape(-1, size, size))

    @cached_property
    def gradient_program(self) -> Program:
        """Its routine "values" gives the strict log density and the gradient. MCMC calls it directly."""
        graph = self.graph.copy()
        return Program(graph, {"values": [self.strict, *self._gradients(graph, [self.lenient])]}, 0)

    @cached_property
    def _value_program(self) -> Program:
        return Program(self.graph.copy(), {"values": [self.strict]}, 0)

    @cached_property
    def _derivative_program(self) -> Program:
        graph = self.graph.copy()
        gradient = self._gradients(graph, [self.lenient])
        return Program(graph, {"values": [self.lenient, *gradient, *self._gradients(graph, gradient)]}, 0)

    def _gradients(self, graph: Graph, roots: Sequence[int]) -> list[int]:
        """The derivatives of each root by the mean and the arguments, end to end."""
        variables = graph.leaves("state", 1 + self.arguments, 2)
        return [row.get(k, ZERO) for row in jacobian(graph, roots, variables) for k in range(len(variables))]

    def __reduce__(self) -> tuple[type["TracedLoss"], tuple[Graph | int, ...]]:
        """Machine code cannot be pickled, so it is left behind and compiled again."""
        return TracedLoss, tuple(getattr(self, each.name) for each in fields(self))


@cache
def traced_built_in(name: str) -> TracedLoss:
    graph = Graph()
    loss = LOSSES[name]
    # The table's functions are typed for arrays, which tracers imitate.
    inputs: list[Any] = [Tracer(graph, leaf) for leaf in graph.leaves("state", 4)]
    y, trials, mean, noise = inputs
    lenient = node_of(graph, loss.log_kernel(y, mean, noise, trials))
    is_impossible = node_of(graph, loss.forbids(y, mean, trials))
    strict = graph.apply("where", (is_impossible, graph.const(np.nan), lenient))
    return TracedLoss(graph, 1, strict, lenient)


class _LossSpec(FunctionSpec):
    """Calls a loss with y and the mean as plain numbers. They are the two states of its scope."""

    def answer(self, point: Point, ask: Ask) -> object:
        # Which short names count as one parameter depends on their values, so the trace must not be cached.
        self.compared_values = True
        y, mean = point.state
        return self.function(y, mean, Values(self.scope.param, point.param, self.scope.identity))


def traced_function(
    function: LossFunction, machine: Machine, label: str, typical: float
) -> tuple[TracedLoss, list[int]]:
    """A user's loss, and the positions among the machine's parameters of those that it reads.

    The trace is checked against the function near `typical`, which is one of the data.
    """
    title = f"the loss of {label}"
    check_signature(function, title, ("y", "mean", "p"))  # type: ignore[arg-type]
    space, values = machine.model.spec.params, machine.model.values
    pair = Layout("state", ["y", "mean"], [(), ()])
    nothing = Layout("input", [], [])
    scope = Scope(pair, nothing, space.layout, np.full(2, typical), values, space.identity(values))

    try:
        traced = trace(_LossSpec(function, title, "uxp", scope, "output", ("the loss",), ((),), bare=True))
    except BadName as error:
        raise BadName(f"in {title}, {error}") from None
    if traced.callback:
        # Between its verdict and its advice, the complaint quotes the lines at fault.
        lines_at_fault = "".join(f"\n{line}" for line in traced.callback.complaint.splitlines()[1:-1])
        raise ValueError(
            f"{title} cannot be traced. Write it with NumPy, math, and gammaln, erf or ndtr of "
            f"scipy.special, and not with scipy.stats.{lines_at_fault}"
        )

    source, (root,) = traced.graph, traced.nodes
    assert root is not None
    parameters = source.find([root], "param")
    graph = Graph()
    y, _, mean, *arguments = graph.leaves("state", 3 + len(parameters))
    # Many a density is NaN for y = 0 about a mean of 0, as 0·log 0 is. Its limit is what is meant.
    is_empty = (Tracer(graph, y) == 0) & (abs(Tracer(graph, mean)) < _NEGLIGIBLE_MEAN)
    mean = node_of(graph, where(is_empty, _NEGLIGIBLE_MEAN, Tracer(graph, mean)))
    copies = dict(zip(parameters, arguments, strict=True))
    copies |= {leaf: (y, mean)[source.nodes[leaf][2]] for leaf in source.find([root], "state")}
    graph.inline(source, source.reach([root]), copies)
    log_density = graph.apply("negative", (copies[root],))
    positions = [source.nodes[leaf][2] for leaf in parameters]
    return TracedLoss(graph, len(parameters), log_density, log_density), positions


def _evaluated(program: Program, inputs: Sequence[Array]) -> Array:
    """The program's results along a new last axis, for inputs that are broadcast together."""
    table = np.stack(np.broadcast_arrays(*inputs), axis=-1)
    rows = Workspace(program, np.empty(0), {}).rows("values", 0.0, table.reshape(-1, len(inputs)))
    return rows.reshape(*table.shape[:-1], -1)
