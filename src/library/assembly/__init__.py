"""`assemble`, which wires a host, a vector, an environment and any interventions into one model."""

from library.assembly.diagram import assemble
from library.assembly.measures import Interventions

__all__ = ["Interventions", "assemble"]
