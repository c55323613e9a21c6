"""What makes a composite's boxes the levels of one population."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from machines.model.names import Layout
from machines.model.parameter import Meaning, ParameterSpace

# The parameter that `shares` divides among the levels.
POPULATION = "population"


class Move(NamedTuple):
    """Every compartment's members go from one level to another, at the rate of the parameter `name`."""

    source: str
    target: str
    meaning: Meaning

    @property
    def name(self) -> str:
        return f"{self.source}_to_{self.target}"


@dataclass(frozen=True)
class Strata:
    """All of `stratify` that wires cannot say.

    `shares` scale the initial values and histories that are functions; plain numbers are scaled already.
    `matrices` have, for an input, a row for each level, and take the place of its wires' weights.
    """

    shares: Mapping[str, float] = field(default_factory=dict)
    moves: tuple[Move, ...] = ()
    born: str | None = None
    ratios: Mapping[str, str] = field(default_factory=dict)
    matrices: Mapping[str, Mapping[str, tuple[float, ...]]] = field(default_factory=dict)

    @property
    def params(self) -> ParameterSpace:
        """The moves' rates. They follow the parameters of the levels."""
        layout = Layout("parameter", [move.name for move in self.moves], [()] * len(self.moves))
        return ParameterSpace(layout, tuple(move.meaning for move in self.moves))


def populations(params: Layout) -> list[int]:
    """The positions of the parameters called `population`, at any depth."""
    entries = params.matches(f"*.{POPULATION}")
    return [i for entry in entries for i in range(params.starts[entry], params.starts[entry + 1])]
