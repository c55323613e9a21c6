"""More states for a system: running integrals, totals, sensitivities."""

from collections.abc import Sequence
from dataclasses import replace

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
