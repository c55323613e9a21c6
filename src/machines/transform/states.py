"""More states for a system: running integrals, totals, sensitivities."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from machines.expression.graph import ZERO
from machines.expression.tracer import Tracer, node_of
from machines.model.system import OpenSystem


def add_states(
    system: OpenSystem,
    rates: Sequence[int],
    initial: Sequence[int | None] | None = None,
    history: Sequence[int | None] | None = None,
) -> OpenSystem:
    """The system with these states after its own. The nodes are of its graph, which is not copied."""
    unset = [None] * len(rates)
    return replace(
        system,
        rates=[*system.rates, *rates],
        initial=[*system.initial, *(unset if initial is None else initial)],
        history=[*system.history, *(unset if history is None else history)],
    )


@dataclass
class Hidden:
    """States that follow a machine's own. They are 0 at its start and before, and a continued run keeps them.

    `requirements` maps nodes that must be true for the whole run to what to say if not, and `complaints`
    says why an event may set one of these states to NaN.
    """

    labels: list[str] = field(default_factory=list)
    requirements: dict[int, str] = field(default_factory=dict)
    complaints: dict[int, str] = field(default_factory=dict)
    # For each that serves a wait, the state in which they wait.
    stages: list[int] = field(default_factory=list)


class NewStates:
    """Adds hidden states to an editable system, one at a time. A rate is 0 until it is set."""

    def __init__(self, system: OpenSystem) -> None:
        self._system, self.graph, self.hidden = system, system.graph, Hidden()
        self._rates: dict[int, int] = {}

    @property
    def size(self) -> int:
        return len(self._system.rates) + len(self._rates)

    def state(self, position: int) -> Tracer:
        return Tracer(self.graph, self.graph.node("state", (), position))

    def position(self, state: Tracer) -> int:
        position: int = self.graph.nodes[state.node][2]
        return position

    def add(self, label: str, rate: Any = 0) -> Tracer:
        state = self.state(self.size)
        self.hidden.labels.append(label)
        self.set_rate(state, rate)
        return state

    def set_rate(self, state: Tracer, rate: Any) -> None:
        self._rates[self.position(state)] = node_of(self.graph, rate)

    def require(self, condition: Any, complaint: str) -> None:
        if not self.graph.constants.get(node := node_of(self.graph, condition)):
            self.hidden.requirements.setdefault(node, complaint)

    def system(self) -> OpenSystem:
        return add_states(self._system, list(self._rates.values()), history=[ZERO] * len(self._rates))
