"""Where dividing a machine into levels would change what it means."""

from collections.abc import Collection, Iterator

from machines.compose.inline import system_of
from machines.compose.strata import outputs_of, scaling_of
from machines.expression.graph import ZERO
from machines.model.model import Model
from machines.model.strata import POPULATION, Strata, populations
from machines.model.system import OpenSystem
from wiring import WiringError, listing


def cautions(
    model: Model, strata: Strata, varied: Collection[str], weighted: Collection[str], is_balanced: bool
) -> Iterator[str]:
    """`varied` and `weighted` name the parameters and ports for which the user gave each level's value."""
    spec = model.spec
    try:
        body = system_of(spec)
    except (TypeError, IndexError):
        return  # As in oapply: an untyped input may yet be fed the vector that the box unpacks.
    scaling, outputs = scaling_of(spec, body), outputs_of(spec, body)
    fixed = set(populations(spec.params.layout))
    readers = [port for port, nodes in outputs.items() if fixed & _params_read(body, nodes)]
    if readers and (strata.moves or strata.born) and not is_balanced:
        yield (
            f"the output {listing(readers)} reads the fixed parameter {POPULATION}, which moves and births "
            "make untrue in each level. Compute it from the compartments, or if they keep every level's "
            "size, pass balanced=True."
        )
    for port, nodes in outputs.items():
        if port in weighted or port in strata.ratios:
            continue
        advice = (
            f"If it is a mean, name the output that weights it with ratios={{{port!r}: ...}}; "
            f"if it is a count, say so with weights={{{port!r}: [1, 1, ...]}}."
        )
        if body.graph.find(nodes, "call"):
            raise WiringError(f"the output {port} is not traced, so it is not known how to pool it. {advice}")
        summed = [node for node in nodes if node != ZERO and not scaling.means(node)]
        odd = [node for node in summed if scaling.degrees[node] != 1]
        if strata.shares and any(scaling.degrees[node] > 1 for node in odd) and port in readers:
            yield (
                f"shares divides both the states and {POPULATION}, and the output {port} multiplies them. If "
                f"the states are fractions, give params={{{POPULATION!r}: [...]}} in place of shares."
            )
        elif (odd and strata.shares) or (summed and not strata.shares and "prevalence" in port.lower()):
            yield f"the output {port} is added over the levels, but does not look like a count. {advice}"
    if strata.shares and (names := _whole_inflows(model, body, varied, weighted)):
        yield (
            f"the flow {listing(names)} does not shrink with a level's share, so every level gets all of it. "
            "Divide its parameter among the levels with params=, or its input with weights=."
        )


def _params_read(body: OpenSystem, nodes: Collection[int]) -> set[int]:
    return {body.graph.nodes[node][2] for node in body.graph.find(nodes, "param")}


def _whole_inflows(
    model: Model, body: OpenSystem, varied: Collection[str], weighted: Collection[str]
) -> list[str]:
    scaling, space = scaling_of(model.spec, body), model.spec.params
    given = {i for name in varied for i in space.select(name, model.values).index.ravel().tolist()}
    return [
        label
        for label, flow in zip(body.flow_names.labels, body.flows, strict=True)
        if flow.rate != ZERO and flow.rate not in scaling.reads_numbers
        if given.isdisjoint(_params_read(body, [flow.rate]))
        if set(weighted).isdisjoint(body.inputs_read([flow.rate]))
    ]
