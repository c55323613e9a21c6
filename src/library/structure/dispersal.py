"""Mosquitoes that fly between patches: one box of flows, joined to every patch's vector by junctions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from library.keywords import NONNEGATIVE, Meaning, parameters
from library.ports import Mosquitoes
from library.structure.headcount import headcounts, left_open, shapes_of
from machines import ContinuousMachine, Flow, Machine
from wiring import Diagram, WiringError

# The rate from the first patch to the second.
Flights = Mapping[tuple[str, str], float]
# Keeps a ratio defined in an empty patch, for the instant until the first mosquitoes arrive.
_TRACE = 1e-100


class Holding(NamedTuple):
    """The states of a vector that hold its mosquitoes, with their shapes, and whether they are shares."""

    shapes: dict[str, tuple[int, ...]]
    are_shares: bool


def holding_of(vector: Machine) -> Holding:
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
    return Holding(shapes_of(vector, held), not np.allclose(list(held.values()), 1))


def common_holding(vectors: Mapping[str, Machine]) -> Holding:
    """That of the vectors in these patches, which must agree."""
    known: dict[int, Holding] = {}
    first = next(iter(vectors))
    for patch, vector in vectors.items():
        if id(vector) not in known:
            known[id(vector)] = holding_of(vector)
        if (holding := known[id(vector)]) != (usual := known[id(vectors[first])]):
            raise WiringError(
                f"mosquitoes cannot disperse between {first} and {patch}, whose vectors have different "
                f"states: {', '.join(usual.shapes)} and {', '.join(holding.shapes)}. Give both the same kind."
            )
    return known[id(vectors[first])]


@dataclass(frozen=True)
class Fliers:
    """The flights of one species, whose name is empty if it is the only one."""

    species: str
    flights: Flights
    patches: list[str]
    holding: Holding

    @classmethod
    def of(cls, species: str, flights: Flights, vectors: Mapping[str, Any]) -> Self:
        visited = {patch for flight in flights for patch in flight}
        own = {
            patch: each[species] if species else each for patch, each in vectors.items() if patch in visited
        }
        return cls(species, flights, list(own), common_holding(own))

    @property
    def box(self) -> str:
        return f"dispersal_{self.species}".removesuffix("_")

    @property
    def paths(self) -> dict[str, str]:
        """Where each state is within a patch."""
        return {
            state: ".".join(filter(None, ("vector", self.species, state))) for state in self.holding.shapes
        }

    @property
    def count(self) -> str:
        """The vector's output that has their number."""
        return f"{self.species}_population" if self.species else "population"

    def add_to(self, diagram: Diagram) -> Machine:
        """Join a box to the patches that the diagram has, and return what fills it."""
        machine = flying(self.flights, self.patches, self.holding)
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


def flying(flights: Flights, patches: Sequence[str], holding: Holding) -> Machine:
    """X[j]' += d[i, j]·X[i] and X[i]' −= d[i, j]·X[i], for each state X that holds mosquitoes.

    For states that are shares, the box reads each patch's number of mosquitoes, and converts.
    """

    def flows(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
        def share_of_one(patch: str) -> Any:
            whole = sum(np.sum(u[own_name(patch, state)]) for state in holding.shapes)
            return (whole + _TRACE) / (x[patch] + _TRACE)

        one = {patch: share_of_one(patch) for patch in patches if holding.are_shares}
        found = {}
        for source, target in flights:
            for state in holding.shapes:
                here, there = own_name(source, state), own_name(target, state)
                name, rate = own_name(f"{source}_to_{target}", state), p[f"{source}_to_{target}"] * u[here]
                if holding.are_shares:
                    found[f"{name}_left"] = Flow(here, None, rate)
                    found[name] = Flow(None, there, rate * one[target] / one[source])
                else:
                    found[name] = Flow(here, there, rate, keeps_wait=True)
        return found

    params: dict[str, Any] = {}
    for (source, target), rate in flights.items():
        name, pair = f"{source}_to_{target}", f"{source.removeprefix('patch')},{target.removeprefix('patch')}"
        doc = f"The rate at which a mosquito flies from {source} to {target}."
        params |= parameters({name: Meaning(f"d_{{{pair}}}", "1/day", NONNEGATIVE, doc)}, {name: rate})
    return ContinuousMachine(
        params=params,
        inputs=dict.fromkeys(patches if holding.are_shares else (), Mosquitoes),
        states={
            own_name(patch, state): left_open(shape)
            for patch in patches
            for state, shape in holding.shapes.items()
        },
        flows=flows,
    )
