"""`assemble`, which wires a host, a vector, an environment and any interventions into one model."""

from library.assembly.diagram import Interventions, assemble

__all__ = ["Interventions", "assemble"]
