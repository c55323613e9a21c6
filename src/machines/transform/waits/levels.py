"""Survival through a stage whose members move between levels, at rates that vary.

U' = U·Ω(τ) − Ω·U (Wu et al., "Spatial dynamics of malaria transmission"). Its errors grow exponentially,
so once in each wait U is renewed from A' = −Ω·A, begun from the identity a wait ago.
"""

from machines.expression.graph import NOW, ONE, ZERO
from machines.expression.lags import ORIGIN
from machines.expression.tracer import Tracer, node_of, where
from machines.transform.states import NewStates
from machines.transform.waits.matrices import Matrix, product
from machines.transform.waits.releases import Releases
from machines.transform.waits.stages import Stage
from machines.transform.waits.timing import Timing, just_before, past


def varying_survival(stage: Stage, timing: Timing, first: Matrix, new: NewStates, events: Releases) -> Matrix:
    """U, which is `first` at the start. The hidden states hold how far U and A are from where they began."""
    graph, labels = new.graph, stage.labels

    def one_wait_ago(rate: Tracer) -> int:
        return node_of(graph, where(timing.is_first, just_before(rate), past(rate, timing.then)))

    cells = [(i, j) for i, row in enumerate(first) for j in row]
    U: Matrix = [{} for _ in labels]
    A: Matrix = [{} for _ in labels]
    changes = {}
    for i, j in cells:
        route = f"from {labels[j]} to {labels[i]}"
        of_U, of_A = changes[i, j] = new.add(f"survival {route}"), new.add(f"new survival {route}")
        U[i][j] = (of_U + just_before(Tracer(graph, first[i][j]))).node
        A[i][j] = graph.apply("add", (of_A.node, ONE if i == j else ZERO))
    before = [{j: one_wait_ago(Tracer(graph, rate)) for j, rate in row.items()} for row in stage.exits]
    minus = [{j: graph.apply("negative", (rate,)) for j, rate in row.items()} for row in stage.exits]
    rates = product(graph, U, before, ((1, product(graph, minus, U)),)), product(graph, minus, A)

    renewals = new.add(f"the renewals of survival in {labels[0]}")
    effect = {new.position(renewals): (renewals + 1).node}
    for i, j in cells:
        renewed = Tracer(graph, A[i][j]) - just_before(Tracer(graph, first[i][j]))
        for state, rate, value in zip(changes[i, j], rates, (renewed.node, ZERO), strict=True):
            new.set_rate(state, Tracer(graph, rate[i].get(j, ZERO)))
            effect[new.position(state)] = value
    due = Tracer(graph, graph.node(ORIGIN)) + (renewals + 1) * timing.wait
    events.when(f"the wait in {labels[0]}", Tracer(graph, NOW) - due, effect)
    return U
