"""The warnings of `stratify`: where dividing a machine into levels may change what it means."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from machines.compose.inline import system_of
from machines.compose.pooling import Scaling
from machines.compose.strata import outputs_of, scaling_of
from machines.expression.graph import ZERO
from machines.model.model import Model
from machines.model.spec import Composite, ModelSpec
from machines.model.strata import POPULATION, Strata, populations
from machines.model.system import OpenSystem
from wiring import End, Port, WiringError, listing


def cautions(
    model: Model, strata: Strata, varied: Collection[str], weighted: Collection[str], is_balanced: bool
) -> Iterator[str]:
    """The text of each warning.

    Args:
        model: The machine of which each level is a copy.
        strata: How it is divided.
        varied: The parameters for which the user gave each level's value.
        weighted: The ports for which the user gave each level's weight.
        is_balanced: Whether the user says that moves and births keep each level's size.
    """
    spec = model.spec
    try:
        system = system_of(spec)
    except (TypeError, IndexError):
        return  # As in oapply: an untyped input may yet be fed the vector that the box unpacks.
    outputs = outputs_of(spec, system)
    population = set(populations(spec.params.layout))
    readers = [port for port, nodes in outputs.items() if population & _params_read(system, nodes)]
    if readers and (strata.moves or strata.born) and not is_balanced:
        yield (
            f"the output {listing(readers)} reads the fixed parameter {POPULATION}, which moves and births "
            "make untrue in each level. Compute it from the compartments, or if they keep every level's "
            "size, pass balanced=True."
        )
    scaling = scaling_of(spec, system, strata.divided)
    for port, nodes in outputs.items():
        if port not in weighted and port not in strata.ratios:
            yield from _output_cautions(
                port, spec.outputs[port], nodes, scaling, bool(strata.shares), port in readers
            )
    if strata.shares and (names := _undivided_flows(model, system, scaling, varied, weighted)):
        yield (
            f"the flow {listing(names)} does not shrink with a level's share, so every level gets all of it. "
            "Divide its parameter among the levels with params=, or its input with weights=."
        )
    if strata.shares and (names := _undivided_effects(model, system, scaling, varied)):
        yield (
            f"an event changes {listing(names)} by an amount that does not shrink with a level's share, so "
            "every level gets all of it. Make that amount a parameter, and divide it with params=."
        )


def mixing_cautions(spec: ModelSpec, mixed: Iterable[str]) -> Iterator[str]:
    """A warning for each of the inputs in `mixing` that an earlier `stratify` has mixed already."""
    for port in dict.fromkeys(mixed):
        if _is_mixed(spec, port):
            yield (
                f"the input {port} is mixed already among the machine's own levels. This mixing adds to "
                "that, so contacts are counted twice unless both are meant. For one set of contacts, "
                "stratify once by every combination of levels, with the matrix np.kron(outer, inner)."
            )


def _is_mixed(spec: ModelSpec, port: str) -> bool:
    """Whether an input leads, at any depth, to a level's input that the levels' outputs feed too."""
    if not isinstance(spec, Composite):
        return False
    for target, wires in spec.filled.wires.items():
        if not target.box or End("", port, True) not in (wire.source for wire in wires):
            continue
        is_fed_by_levels = spec.strata is not None and any(wire.source.box for wire in wires)
        if is_fed_by_levels or _is_mixed(spec.parts[target.box], target.port):
            return True
    return False


def _output_cautions(
    port: str,
    declared: Port,
    nodes: Sequence[int],
    scaling: Scaling,
    has_shares: bool,
    reads_population: bool,
) -> Iterator[str]:
    """Warn of an output that is added over the levels, although it does not scale as a count does."""
    advice = (
        f"If it is a mean, name the output that weights it with ratios={{{port!r}: ...}}; "
        f"if it is a count, say so with weights={{{port!r}: [1, 1, ...]}}."
    )
    if scaling.graph.find(nodes, "call"):
        raise WiringError(f"the output {port} is not traced, so it is not known how to pool it. {advice}")
    degrees = {scaling.degrees[node] for node in nodes if node != ZERO and not scaling.means(node)}
    if not degrees:
        return
    if has_shares and reads_population and max(degrees) > 1:
        yield (
            f"shares divides both the states and {POPULATION}, and the output {port} multiplies them. If "
            f"the states are fractions, give params={{{POPULATION!r}: [...]}} in place of shares."
        )
        return
    is_ratio = "prevalence" in port.lower() or (declared.type is not None and declared.type.additive is False)
    is_suspect = degrees != {1} if has_shares else is_ratio
    if is_suspect:
        yield f"the output {port} is added over the levels, but does not look like a count. {advice}"


def density_dependent_flows(system: OpenSystem) -> list[str]:
    """The flows whose rate for each member changes if all the states are scaled alike, as βSI does."""
    rates = [flow.rate for flow in system.flows]
    degrees = Scaling(system.graph, rates).degrees
    named = zip(system.flow_names.labels, rates, strict=True)
    return [name for name, rate in named if rate != ZERO and degrees[rate] != 1]


def _params_read(system: OpenSystem, nodes: Collection[int]) -> set[int]:
    """The positions of the parameters that these nodes depend on."""
    return {system.graph.nodes[node][2] for node in system.graph.find(nodes, "param")}


def _param_positions(model: Model, names: Iterable[str]) -> set[int]:
    space = model.spec.params
    return {i for name in names for i in space.select(name, model.values).index.ravel().tolist()}


def _undivided_effects(
    model: Model, system: OpenSystem, scaling: Scaling, varied: Collection[str]
) -> list[str]:
    """The compartments to which an event adds what does not differ by level, such as 10 imported cases."""
    by_level = _param_positions(model, varied)
    compartments = {i for flow in system.flows for i in flow.change}

    def has_fixed_term(node: int) -> bool:
        op, args, _ = system.graph.nodes[node]
        if node in scaling.reads_counts:
            return op in ("add", "subtract") and any(map(has_fixed_term, args))
        return node != ZERO and by_level.isdisjoint(_params_read(system, [node]))

    effects = (effect for trigger in system.triggers for effect in trigger.effect.items())
    changed = {i for i, node in effects if i in compartments and has_fixed_term(node)}
    return [model.spec.states.labels[i] for i in sorted(changed)]


def _undivided_flows(
    model: Model, system: OpenSystem, scaling: Scaling, varied: Collection[str], weighted: Collection[str]
) -> list[str]:
    """The flows that read nothing which differs by level, such as a constant number of births."""
    by_level = _param_positions(model, varied)
    return [
        label
        for label, flow in zip(system.flow_names.labels, system.flows, strict=True)
        if flow.rate != ZERO and flow.rate not in scaling.reads_counts
        if by_level.isdisjoint(_params_read(system, [flow.rate]))
        if set(weighted).isdisjoint(system.inputs_read([flow.rate]))
    ]
