"""Survival through a stage whose members move between levels, at rates that vary.

With Ω the matrix of exit rates and τ the entry time, the survival matrix obeys
U' = U·Ω(τ) − Ω·U (Wu et al., "Spatial dynamics of malaria transmission"). Its errors grow exponentially,
so once in each delay U is replaced by A, where A' = −Ω·A and A was the identity one delay ago.
"""

from machines.expression.graph import NOW, ZERO
from machines.expression.lags import ORIGIN
from machines.expression.tracer import Tracer, where
from machines.transform.states import NewStates
from machines.transform.waits.matrices import Matrix, product
from machines.transform.waits.releases import Releases
from machines.transform.waits.stages import Stage
from machines.transform.waits.timing import Timing, just_before, past


def varying_survival(
    stage: Stage, timing: Timing, initial: Matrix, new: NewStates, events: Releases
) -> Matrix:
    """The survival matrix U, which is `initial` at the start.

    Hidden states begin at 0, so they hold how far U is from `initial`, and A from the identity.
    """
    graph = new.graph
    labels = stage.labels
    cells = [(i, j) for i, row in enumerate(initial) for j in row]
    U: Matrix = [{} for _ in labels]
    A: Matrix = [{} for _ in labels]
    change_of_U = {}
    change_of_A = {}
    for i, j in cells:
        route = f"from {labels[j]} to {labels[i]}"
        change_of_U[i, j] = new.add(f"survival {route}")
        change_of_A[i, j] = new.add(f"new survival {route}")
        U[i][j] = (change_of_U[i, j] + just_before(Tracer(graph, initial[i][j]))).node
        A[i][j] = (change_of_A[i, j] + (1 if i == j else 0)).node

    def at_entry(rate: Tracer) -> Tracer:
        return where(timing.is_initial_cohort, just_before(rate), past(rate, timing.then))

    exits_then = [{j: at_entry(Tracer(graph, rate)).node for j, rate in row.items()} for row in stage.exits]
    minus_exits = [{j: graph.apply("negative", (rate,)) for j, rate in row.items()} for row in stage.exits]
    rate_of_U = product(graph, U, exits_then, plus=(1, product(graph, minus_exits, U)))
    rate_of_A = product(graph, minus_exits, A)

    renewals = new.add(f"the renewals of survival in {labels[0]}")
    effect = {new.position(renewals): (renewals + 1).node}
    for i, j in cells:
        new.set_rate(change_of_U[i, j], Tracer(graph, rate_of_U[i].get(j, ZERO)))
        new.set_rate(change_of_A[i, j], Tracer(graph, rate_of_A[i].get(j, ZERO)))
        renewed = Tracer(graph, A[i][j]) - just_before(Tracer(graph, initial[i][j]))
        effect[new.position(change_of_U[i, j])] = renewed.node
        effect[new.position(change_of_A[i, j])] = ZERO
    next_renewal = Tracer(graph, graph.node(ORIGIN)) + (renewals + 1) * timing.wait
    events.when(f"the wait in {labels[0]}", Tracer(graph, NOW) - next_renewal, effect)
    return U
