"""Births and deaths for any host with flows, so that its people have a given life expectancy."""

from collections import defaultdict
from collections.abc import Iterable
from math import isclose
from typing import Any

from library.ages import YEAR
from library.keywords import POSITIVE, Meaning, parameters
from library.structure.headcount import at_the_start, headcounts, left_open, located, shapes_of
from machines import ContinuousMachine, Flow, Machine, oapply
from wiring import Diagram, WiringError

# In years. The upper bound catches days that were given for years.
_MEANINGS = {"life_expectancy": Meaning("e_0", "year", (POSITIVE[0], 1000), "The mean length of a life.")}
# That of `hosts.seir`.
_USUAL_LIFE = 69


def mortal(host: Machine, life_expectancy: float | None, newborn: str | None) -> tuple[Machine, float]:
    """The host with births that balance its deaths, and their daily rate for each person.

    A host that has births keeps them, at the rate that is asked for. Any other gets a box of them.
    """
    if not host.flows:
        raise WiringError(
            "the host has no flows, so it is not known which of its states hold people who age. "
            "Write it with flows= in place of dynamics=."
        )
    given = parameters(_MEANINGS, {"life_expectancy": life_expectancy}).get("life_expectancy")
    own, rate = _birth_rate(host), 1 / (YEAR * (given.value if given else _USUAL_LIFE))
    if not own:
        return _with_turnover(host, given.value if given else _USUAL_LIFE, newborn), rate
    return (_with_own_rate(host, own, rate), rate) if given else (host, own)


def _birth_rate(host: Machine) -> float:
    births = [name for name, flow in host.flows.items() if not flow.source and not flow.is_infection]
    return _for_each_person(host, births)


def _for_each_person(host: Machine, flows: Iterable[str]) -> float:
    start = at_the_start(host)
    return float(sum(start[name][0] for name in flows) / start["population"][0])


def _with_own_rate(host: Machine, own: float, rate: float) -> Machine:
    """The parameters that set the host's births and deaths are those with their value that move them."""
    vital = [name for name, flow in host.flows.items() if not (flow.source and flow.target)]
    usual = _for_each_person(host, vital)
    alike = [name for name, value in host.params.items() if isinstance(value, float) and isclose(value, own)]
    setting = [name for name in alike if _for_each_person(host.with_params({name: own / 2}), vital) != usual]
    changed = host.with_params(dict.fromkeys(setting, rate))
    if not isclose(_birth_rate(changed), rate):
        raise ValueError(
            f"the host has births of its own, for a life expectancy of {1 / (YEAR * own):.4g} years, and no "
            "parameter is their daily rate. Leave out life_expectancy, or remove its births and deaths."
        )
    return changed


def _with_turnover(host: Machine, life_expectancy: float, newborn: str | None) -> Machine:
    """X' = … − X/e₀ for each compartment. Those who die are born again susceptible, in their own class."""
    families = _families(host, newborn)
    shapes = shapes_of(host, [label for members in families.values() for label in members])
    own = {name: name.replace(".", "_") for name in shapes}

    def flows(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
        found = {}
        for first, members in families.items():
            ends = {label: (own[name], index) for label in members for name, index in [located(label)]}
            dying = {
                label: (u[name][index] if index else u[name]) / (YEAR * p.life_expectancy)
                for label, (name, index) in ends.items()
            }
            found[_named("born", *ends[first])] = Flow(None, ends[first], sum(dying.values()))
            found |= {_named("died", *end): Flow(end, None, dying[label]) for label, end in ends.items()}
        return found

    turnover = ContinuousMachine(
        params=parameters(_MEANINGS, {"life_expectancy": life_expectancy}),
        states={own[name]: left_open(shape) for name, shape in shapes.items()},
        flows=flows,
    )
    diagram = Diagram(host.inputs, host.outputs)
    diagram.add_box("people", host.inputs, host.outputs, shared=shapes)
    diagram.add_box("turnover", shared=own.values())
    diagram.add_wires([(port, f"people.{port}") for port in host.inputs])
    diagram.add_wires([(f"people.{port}", port) for port in host.outputs])
    for name in shapes:
        diagram.add_junction(f"people.{name}", [f"people.{name}", f"turnover.{own[name]}"])
    return oapply(diagram, [host, turnover])


def _named(event: str, state: str, index: tuple[int, ...]) -> str:
    return "_".join([event, state, *map(str, index)])


def _families(host: Machine, newborn: str | None) -> dict[str, list[str]]:
    """For each compartment that newborns enter, those of the living that flows within a class link to it."""
    linked: dict[str, set[str]] = defaultdict(set)
    for flow in host.flows.values():
        ends = {*flow.source, *flow.target}
        # A move between classes does not make them one.
        for group in [{end} for end in ends] if flow.keeps_wait else [ends]:
            joined = group.union(*(linked[end] for end in group))
            linked |= dict.fromkeys(joined, joined)
    living = headcounts(host) or linked
    infected = {label for flow in host.flows.values() if flow.is_infection for label in flow.source}
    families: dict[frozenset[str], list[str]] = defaultdict(list)
    for label in host.state_names:
        if label in living and label in linked:
            families[frozenset(linked[label])].append(label)
    found = {}
    for members in families.values():
        named = [label for label in members if located(label)[0].rpartition(".")[2] == (newborn or "S")]
        fitting = named if newborn else named or [label for label in members if label in infected]
        if not fitting:
            raise WiringError(
                f"which of {', '.join(members)} do newborns enter? "
                f"{f'There is no {newborn!r}. ' if newborn else ''}Name it with newborn=."
            )
        found[fitting[0]] = members
    return found
