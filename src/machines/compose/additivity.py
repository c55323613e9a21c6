"""Whether what a name stands for may be summed over its elements and levels."""

from collections.abc import Iterable

from machines.compose.inline import composed_system
from machines.model.descriptions import output_at
from machines.model.names import Layout
from machines.model.spec import ModelSpec


def is_additive(spec: ModelSpec, name: str) -> bool:
    """False if the name matches an output whose type has `additive=False`, or a state that is such an output.

    Any other state, output or flow is taken to add.
    """
    outputs, marked_outputs, marked_states = _marks(spec)
    states = spec.states
    name = name.partition("[")[0]
    # As in a run, an output's full path comes before a state that it merely abbreviates.
    if name in states.entries or (name not in outputs.entries and states.matches(name)):
        return all(marked_states.isdisjoint(states.span(entry)) for entry in states.matches(name))
    return marked_outputs.isdisjoint(outputs.matches(name))


def with_levels_apart(spec: ModelSpec, names: Iterable[str] | str) -> list[str]:
    """The names, of which any that would sum a state that does not add now stands for each of its levels."""

    def is_wrongly_summed(name: str) -> bool:
        states = spec.states
        if not (isinstance(name, str) and states.levels and states.knows(name)):
            return False
        is_output = name in _marks(spec)[0].entries and name not in states.entries
        return not is_output and not is_additive(spec, name) and states.reading(name).summed

    listed = [names] if isinstance(names, str) else names
    return [f"*.{name.removeprefix('*.')}" if is_wrongly_summed(name) else name for name in listed]


def _marks(spec: ModelSpec) -> tuple[Layout, set[int], set[int]]:
    """The outputs' layout, the entries in it that do not add, and the positions of the states that do not."""
    system = composed_system(spec)

    def find() -> tuple[Layout, set[int], set[int]]:
        outputs = system.reading_names(spec.signals)
        ports = enumerate(output_at(spec, path) for path in spec.signals)
        marked = {entry for entry, port in ports if port and port.type and port.type.additive is False}
        nodes = (system.graph.nodes[system.signals[k]] for entry in marked for k in outputs.span(entry))
        return outputs, marked, {position for op, _, position in nodes if op == "state"}

    return system.remember("additivity", find)
