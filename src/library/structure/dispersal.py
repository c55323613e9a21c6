"""Mosquitoes that fly between patches: one box of flows, joined to every patch's vector by junctions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from library.assembly.species import PerSpecies
from library.interfaces import MOSQUITOES
from library.keywords import NONNEGATIVE, Metadata, parameters
from library.signatures import ByName, Numeric
from library.structure.headcount import borrowed_state, headcounts, shapes_of
from machines import ContinuousMachine, Flow, Machine, Parameter
from wiring import Diagram, WiringError

# For each pair of patches, the rate at which a mosquito flies from the first to the second.
Flights = Mapping[tuple[str, str], float]
# Keeps a ratio defined in an empty patch, for the instant until the first mosquitoes arrive.
_EMPTY_PATCH = 1e-100


class MosquitoStates(NamedTuple):
    """The states of a vector that hold its mosquitoes.

    Attributes:
        shapes: The shape of each of those states.
        are_shares: Whether they are shares of the vector's `population`, rather than counts.
    """

    shapes: dict[str, tuple[int, ...]]
    are_shares: bool


def mosquito_states(vector: Machine) -> MosquitoStates:
    """A state holds mosquitoes if it adds to the output `population`. Others, such as counters, stay put."""
    held = headcounts(vector)
    if not held:
        raise WiringError(
            "dispersal needs a vector whose number can change, but this one's population is fixed.\n"
            "  Use vectors.sei, si, seei or treated."
        )
    if not np.allclose(list(held.values()), max(held.values())):
        raise WiringError(
            f"dispersal needs a vector whose states ({', '.join(held)}) are all counts, or all shares of one "
            "number, and whose output population adds them up."
        )
    return MosquitoStates(shapes_of(vector, held), not np.allclose(list(held.values()), 1))


def common_states(vectors: Mapping[str, Machine]) -> MosquitoStates:
    """The states that hold mosquitoes in these patches' vectors, which must all have the same."""
    known: dict[int, MosquitoStates] = {}
    first = next(iter(vectors))
    for patch, vector in vectors.items():
        if id(vector) not in known:
            known[id(vector)] = mosquito_states(vector)
        if (held := known[id(vector)]) != (usual := known[id(vectors[first])]):
            raise WiringError(
                f"mosquitoes cannot disperse between {first} and {patch}, whose vectors have different "
                f"states: {', '.join(usual.shapes)} and {', '.join(held.shapes)}. Give both the same kind."
            )
    return known[id(vectors[first])]


@dataclass(frozen=True)
class SpeciesDispersal:
    """The movement of one species between patches.

    Attributes:
        species: Its name, which is empty if it is the only one.
        flights: The rates between patches.
        patches: The patches that it leaves or reaches.
        held: The states that move.
    """

    species: str
    flights: Flights
    patches: list[str]
    held: MosquitoStates

    @classmethod
    def of(cls, species: str, flights: Flights, vectors: Mapping[str, PerSpecies]) -> Self:
        visited = {patch for flight in flights for patch in flight}
        own = {
            patch: each[species] if isinstance(each, Mapping) else each
            for patch, each in vectors.items()
            if patch in visited
        }
        return cls(species, flights, list(own), common_states(own))

    @property
    def box(self) -> str:
        """The name of the box that holds the flows."""
        return f"dispersal_{self.species}".removesuffix("_")

    @property
    def paths(self) -> dict[str, str]:
        """Where each state is within a patch."""
        return {state: ".".join(filter(None, ("vector", self.species, state))) for state in self.held.shapes}

    @property
    def count(self) -> str:
        """The vector's output that has their number."""
        return f"{self.species}_population" if self.species else "population"

    def add_to(self, diagram: Diagram) -> Machine:
        """Join a box to the patches that the diagram has, and return what fills it."""
        machine = dispersal_box(self.flights, self.patches, self.held)
        ends = {
            own_name(patch, state): f"{patch}.{path}"
            for patch in self.patches
            for state, path in self.paths.items()
        }
        diagram.add_box(self.box, machine.inputs, shared=ends)
        diagram.add_wires((f"{patch}.local_{self.count}", f"{self.box}.{patch}") for patch in machine.inputs)
        for own, path in ends.items():
            diagram.add_junction(path, [path, f"{self.box}.{own}"])
        return machine


def own_name(patch: str, state: str) -> str:
    """What the box of flights calls a patch's state."""
    return f"{patch}_{state.replace('.', '_')}"


def dispersal_box(flights: Flights, patches: Sequence[str], held: MosquitoStates) -> Machine:
    """X[j]' += d[i, j]·X[i] and X[i]' −= d[i, j]·X[i], for each state X that holds mosquitoes.

    For states that are shares, the box reads each patch's number of mosquitoes, and converts.
    """

    def flows(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
        def share_of_one(patch: str) -> Numeric:
            """How much of a state one mosquito is, in this patch."""
            whole: Numeric = sum(np.sum(u[own_name(patch, state)]) for state in held.shapes)
            return (whole + _EMPTY_PATCH) / (x[patch] + _EMPTY_PATCH)

        one = {patch: share_of_one(patch) for patch in patches if held.are_shares}
        found = {}
        for source, target in flights:
            for state in held.shapes:
                here = own_name(source, state)
                there = own_name(target, state)
                name = own_name(f"{source}_to_{target}", state)
                rate = p[f"{source}_to_{target}"] * u[here]
                if held.are_shares:
                    found[f"{name}_left"] = Flow(here, None, rate)
                    found[name] = Flow(None, there, rate * one[target] / one[source])
                else:
                    found[name] = Flow(here, there, rate, keeps_wait=True)
        return found

    params: dict[str, Parameter] = {}
    for (source, target), rate in flights.items():
        name = f"{source}_to_{target}"
        pair = f"{source.removeprefix('patch')},{target.removeprefix('patch')}"
        doc = f"The rate at which a mosquito flies from {source} to {target}."
        params |= parameters({name: Metadata(f"d_{{{pair}}}", "1/day", NONNEGATIVE, doc)}, {name: rate})
    return ContinuousMachine(
        params=params,
        inputs=dict.fromkeys(patches if held.are_shares else (), MOSQUITOES),
        states={
            own_name(patch, state): borrowed_state(f"{patch}.{state}", shape)
            for patch in patches
            for state, shape in held.shapes.items()
        },
        flows=flows,
    )
