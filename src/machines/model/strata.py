"""The record that makes a composite's boxes the levels (strata) of one population."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from machines.model.names import Layout
from machines.model.parameter import Meaning, ParameterSpace

# The parameter that `shares` divides among the levels.
POPULATION = "population"
# If a machine gives the levels, the name of the box that holds its parameters, flows and outputs.
LEVELS = "levels"


class Move(NamedTuple):
    """Members of every compartment go from one level to another, at one rate for each member.

    Attributes:
        source: The level that they leave.
        target: The level that they enter.
        meaning: The symbol, unit, doc and bounds of the rate, which is a parameter.
    """

    source: str
    target: str
    meaning: Meaning

    @property
    def name(self) -> str:
        """The name of the rate's parameter."""
        return f"{self.source}_to_{self.target}"


@dataclass(frozen=True)
class Strata:
    """The arguments of `stratify` that wires cannot express.

    Attributes:
        shares: Each level's share of the population. It scales the initial values and histories that are
            functions; those that are plain numbers have been scaled already.
        moves: The moves between levels.
        born: The level that all births enter, or None if each level keeps its own.
        ratios: For an output that is a mean, the output that weights it.
        matrices: For an input, a row of weights for each level. They replace the weights of its wires.
        divided: The inputs that are counts, of which each level gets a part. If such an input has a negative
            default, that stands for "not wired", and reaches each level whole.
    """

    shares: Mapping[str, float] = field(default_factory=dict)
    moves: tuple[Move, ...] = ()
    born: str | None = None
    ratios: Mapping[str, str] = field(default_factory=dict)
    matrices: Mapping[str, Mapping[str, tuple[float, ...]]] = field(default_factory=dict)
    divided: tuple[str, ...] = ()

    @property
    def params(self) -> ParameterSpace:
        """The moves' rates. In the composite, they follow the parameters of the levels."""
        layout = Layout("parameter", [move.name for move in self.moves], [()] * len(self.moves))
        return ParameterSpace(layout, tuple(move.meaning for move in self.moves))

    def with_port_names(self, names: Mapping[str, str]) -> "Strata":
        """The same record after `with_ports`. `names` maps the old names of some ports to their new ones."""
        ratios = {names.get(mean, mean): names.get(by, by) for mean, by in self.ratios.items()}
        matrices = {names.get(port, port): rows for port, rows in self.matrices.items()}
        divided = tuple(names.get(port, port) for port in self.divided)
        return replace(self, ratios=ratios, matrices=matrices, divided=divided)


def populations(params: Layout) -> list[int]:
    """The positions of the parameters called `population`, at any depth of nesting."""
    entries = params.matches(f"*.{POPULATION}")
    return [position for entry in entries for position in params.span(entry)]
