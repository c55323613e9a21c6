"""Giving a system more states, such as running integrals, totals and sensitivities."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from machines.expression.graph import ZERO
from machines.expression.tracer import Scalar, Tracer, node_of
from machines.model.system import OpenSystem
from machines.transform.findings import AddedStateLabels, NodeMessages, Unchanged, WorkingNotes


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
class HiddenStates:
    """States that follow a machine's own. They are 0 at its start and before, and a continued run keeps them.

    Attributes:
        labels: What error messages call each.
        requirements: Conditions that must be true for the whole run, each with the message if it is not.
        complaints: By position, the message for a state that an event sets to NaN.
        stages: For each that serves a fixed delay, the state in which members wait.
    """

    labels: AddedStateLabels = field(default_factory=list)
    requirements: NodeMessages = field(default_factory=dict)
    complaints: Unchanged[dict[int, str]] = field(default_factory=dict)
    stages: WorkingNotes[list[int]] = field(default_factory=list)


class NewStates:
    """Adds hidden states to an editable system, one at a time.

    Attributes:
        graph: The system's graph.
        hidden: The description of the states added so far.
    """

    def __init__(self, system: OpenSystem) -> None:
        self._system = system
        self._rates: dict[int, int] = {}
        self.graph = system.graph
        self.hidden = HiddenStates()

    @property
    def size(self) -> int:
        return len(self._system.rates) + len(self._rates)

    def state(self, position: int) -> Tracer:
        return Tracer(self.graph, self.graph.node("state", (), position))

    def position(self, state: Tracer) -> int:
        position: int = self.graph.nodes[state.node][2]
        return position

    def add(self, label: str, rate: Scalar = 0) -> Tracer:
        """Add a state. A rate that reads the state itself can be given afterwards, to `set_rate`."""
        state = self.state(self.size)
        self.hidden.labels.append(label)
        self.set_rate(state, rate)
        return state

    def set_rate(self, state: Tracer, rate: Scalar) -> None:
        self._rates[self.position(state)] = node_of(self.graph, rate)

    def require(self, condition: Scalar, complaint: str) -> None:
        """Have a run refuse to start, with this message, unless the condition holds."""
        if not self.graph.constants.get(node := node_of(self.graph, condition)):
            self.hidden.requirements.setdefault(node, complaint)

    def system(self) -> OpenSystem:
        """The system with the new states."""
        return add_states(self._system, list(self._rates.values()), history=[ZERO] * len(self._rates))
