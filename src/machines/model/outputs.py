"""What a box's outputs are when it has no `readout`.

If every output names a state, each is that state. Otherwise, with as many outputs as states, they are the
states in order. In all other cases an output is the state of its name, or else the rate of the flow of its
name.
"""

from collections.abc import Sequence

from wiring import listing, suggestion


def are_states_in_order(outputs: Sequence[str], states: Sequence[str]) -> bool:
    """Whether the outputs of a box without a readout go by position, and not by name."""
    return len(outputs) == len(states) and not set(outputs) <= set(states)


def check_output_names(outputs: Sequence[str], states: Sequence[str], flows: Sequence[str]) -> None:
    """Refuse outputs that go by name, if one names nothing."""
    unknown = [name for name in outputs if name not in states and name not in flows]
    if unknown:
        near = f" {suggestion(unknown[0], [*states, *flows])}" if states else ""
        raise ValueError(
            f"with no readout the outputs ({listing(outputs)}) are the states ({listing(states)}) "
            f"in order, but their numbers differ. Give a readout.\n  Or call each output after a state or a "
            f"flow: there is none called {listing(unknown)}.{near}"
        )


def misleading_names(outputs: Sequence[str], states: Sequence[str], flows: Sequence[str]) -> str | None:
    """A warning, if an output that goes by position has the name of another state or of a flow."""
    meant = {name.casefold(): f"the flow {name}" for name in flows}
    meant |= {name.casefold(): f"the state {name}" for name in states}
    misleading = [
        f"the output {output} carries the state {state}, not {meant[output.casefold()]}"
        for output, state in zip(outputs, states, strict=True)
        if output != state and output.casefold() in meant
        if output in states or output.casefold() != state.casefold()
    ]
    if not misleading:
        return None
    return (
        f"{listing(misleading, 3)}. With no readout and as many outputs as states, the outputs are "
        "the states in order, unless each names a state. To have them go by name, give "
        "readout=lambda u, x, p, t: {}, and return in that dict any output that names no state or flow."
    )
