"""Births and deaths for any host with flows, so that its people have a given life expectancy."""

from collections.abc import Iterable
from math import isclose
from typing import NamedTuple

import numpy as np

from library.ages import YEAR
from library.declarations import declared
from library.keywords import POSITIVE, Metadata, parameters
from library.signatures import ByName
from library.structure.companions import Cohort, Companion, companion_with_flows, flow_name, number_in
from library.structure.headcount import at_the_start
from machines import Flow, Machine
from wiring import WiringError

# In years. The upper bound catches days that were given for years.
_PARAMETERS = {"life_expectancy": Metadata("e_0", "year", (POSITIVE[0], 1000), "The mean length of a life.")}
# That of `hosts.seir`.
_USUAL_LIFE = 69


class MortalHost(NamedTuple):
    """A host whose births balance its deaths.

    Attributes:
        host: The host, with its own birth rate set, if it has one.
        companions: The box of births and deaths, for a host that has none of its own.
        death_rate: The daily rate at which each person dies, and gives birth.
    """

    host: Machine
    companions: list[Companion]
    death_rate: float


def mortal(host: Machine, life_expectancy: float | None, newborn: str | None) -> MortalHost:
    """A host that has births keeps them, at the rate that is asked for. Any other gets a box of them."""
    if not host.flows:
        raise WiringError(
            "the host has no flows, so it is not known which of its states hold people who age. "
            "Write it with flows= in place of dynamics=."
        )
    years = _USUAL_LIFE if life_expectancy is None else life_expectancy
    params = parameters(_PARAMETERS, {"life_expectancy": years})
    wanted_rate = 1 / (YEAR * params["life_expectancy"].value)
    own_rate = _birth_rate(host)
    if not own_rate:
        turnover = companion_with_flows("turnover", host, newborn, _births_and_deaths, params, {})
        return MortalHost(host, [turnover], wanted_rate)
    if life_expectancy is None:
        return MortalHost(host, [], own_rate)
    return MortalHost(_with_birth_rate(host, own_rate, wanted_rate), [], wanted_rate)


def _births_and_deaths(cohort: Cohort, u: ByName, x: ByName, p: ByName) -> dict[str, Flow]:
    """X' = … − X/e₀ for each compartment. As many are born, susceptible, in the same class."""
    dying = {each: number_in(u, each) / (YEAR * p.life_expectancy) for each in cohort.members.values()}
    births = {flow_name("born", cohort.susceptible): Flow(None, cohort.susceptible, sum(dying.values()))}
    return births | {flow_name("died", each): Flow(each, None, rate) for each, rate in dying.items()}


def _birth_rate(host: Machine) -> float:
    """The births in a day for each person, at the start."""
    individuals = declared(host).individuals
    if individuals and individuals.birth_rate is None:
        return 0.0
    if individuals:
        # A host in classes has the parameter once in each. If a user has set them apart, they are measured.
        rates = np.unique(host.params[f"*.{individuals.birth_rate}"])
        if len(rates) == 1:
            return float(rates[0])
    births = [name for name, flow in host.flows.items() if not flow.source and not flow.is_infection]
    return _for_each_person(host, births)


def _with_birth_rate(host: Machine, own_rate: float, wanted_rate: float) -> Machine:
    individuals = declared(host).individuals
    if individuals:
        return host.with_params({f"*.{individuals.birth_rate}": wanted_rate})
    changed = host.with_params(dict.fromkeys(_birth_parameters_by_experiment(host, own_rate), wanted_rate))
    if not isclose(_birth_rate(changed), wanted_rate):
        raise ValueError(
            "the host has births of its own, for a life expectancy of "
            f"{1 / (YEAR * own_rate):.4g} years, and no parameter is their daily rate. "
            "Leave out life_expectancy, or remove its births and deaths."
        )
    return changed


def _birth_parameters_by_experiment(host: Machine, own_rate: float) -> list[str]:
    """The parameters that equal the birth rate, and that change the births or deaths when they are halved."""
    vital = [name for name, flow in host.flows.items() if not (flow.source and flow.target)]
    usual = _for_each_person(host, vital)
    candidates = [
        name for name, value in host.params.items() if isinstance(value, float) and isclose(value, own_rate)
    ]
    return [
        name
        for name in candidates
        if _for_each_person(host.with_params({name: own_rate / 2}), vital) != usual
    ]


def _for_each_person(host: Machine, flows: Iterable[str]) -> float:
    """The sum of these flows at the start, divided by the population."""
    start = at_the_start(host)
    return float(sum(start[name][0] for name in flows) / start["population"][0])
