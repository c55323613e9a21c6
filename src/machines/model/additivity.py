"""Which outputs are ratios, such as a prevalence, and so must never be summed over elements or levels."""

from machines.model.spec import Composite, ModelSpec


def is_ratio(spec: ModelSpec, path: str) -> bool:
    """Whether the output with this full path has a type that is marked `additive=False`."""
    while path not in spec.outputs:
        box, _, path = path.partition(".")
        if not isinstance(spec, Composite) or box not in spec.parts:
            return False
        spec = spec.parts[box]
    port_type = spec.outputs[path].type
    return port_type is not None and port_type.additive is False
