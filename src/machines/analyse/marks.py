"""What a model says of its infection: which states are infected, and which terms are new infections."""

from collections.abc import Sequence

from machines.analyse.vector_field import VectorField
from machines.expression.graph import ZERO, Graph
from machines.expression.lags import push_down
from wiring.errors import listing


def check_infected(field: VectorField) -> None:
    if not len(field.infected):
        raise ValueError(
            'no state is listed as infected. Give each box its own, as in infected=["E", "I"], '
            "and wrap its new infections in infection(...)."
        )


def unmarked(graph: Graph, roots: Sequence[int]) -> list[int]:
    """The same nodes without their marked terms."""
    new = graph.rewrite(roots, lambda _, op, *__: ZERO if op == "infection" else None)
    return [new[root] for root in roots]


def marked(graph: Graph, roots: Sequence[int]) -> list[int]:
    return [graph.apply("subtract", pair) for pair in zip(roots, unmarked(graph, roots), strict=True)]


def check_marks(field: VectorField) -> None:
    check_infected(field)
    rates, names = [field.system.rates[i] for i in field.infected], [field.labels[i] for i in field.infected]
    if not field.graph.find(rates, "infection"):
        raise ValueError(
            f"no term in the rates of {listing(names)} is marked as new infections. "
            "Wrap each in infection(...), as in infection(p.beta * u.S * u.I)."
        )
    if field.spec.delayed:
        graph = field.graph.copy()
        rates = push_down(graph, rates)
        for name, rate, rest in zip(names, rates, unmarked(graph, rates), strict=True):
            if _lags_a_mark(graph, graph.find([rate], "infection"), rest):
                raise ValueError(
                    f"the rate of {name} seems to hold a lagged copy of its marked term that is not marked, "
                    "and would count as recovery. Wrap the lagged copy in infection(...) too."
                )


def _lags_a_mark(graph: Graph, marks: list[int], rest: int) -> bool:
    """Whether the rest reads the past of every state that the marked terms read, and their parameters."""
    lagged = {graph.nodes[node][1][0] for node in graph.find([rest], "past")}
    if not (marks and lagged) or graph.find(marks, "past"):
        return False
    return lagged.union(graph.find([rest], "param")).issuperset(graph.find(marks, "state", "param"))
