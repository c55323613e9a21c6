"""The small models that are reproduced from papers. Each is a choice of boxes and of values."""

from __future__ import annotations

from library import bloodmeals, environments, hosts, vectors
from library.assembly.attachment import diagram_of
from library.assembly.counters import counter
from library.assembly.diagram import ModelParts, assemble
from library.assembly.measures import Interventions
from library.interfaces import HUMAN_DEATHS, MOSQUITO_DEATHS
from library.keywords import factory
from library.models.kumari import contact
from machines import CompositeMachine, Machine, oapply


@factory
def ross_macdonald(interventions: Interventions = ()) -> CompositeMachine:
    """The Ross-Macdonald model (Wu and Libkind).

    There is one person, so their X is `host.I`.
    """
    return assemble(
        host=hosts.sis(population=1, susceptibility=0.55, recovery=1 / 200, initial_prevalence=0.3),
        vector=vectors.ross_macdonald(population=0.5, competence=0.15, incubation=10, initial_prevalence=0.1),
        environment=environments.constant(biting_rate=0.3, mortality=0.1),
        interventions=interventions,
    )


@factory
def ross_macdonald_delay(interventions: Interventions = ()) -> CompositeMachine:
    """Ross-Macdonald with a fixed incubation time (Wu and Libkind).

    Only the vector differs from `ross_macdonald`. The past is held at the initial values.
    """
    vector = vectors.ross_macdonald_delay(
        population=0.5, competence=0.15, incubation=10, initial_prevalence=0.01, initial_incubating=0.09
    )
    return ross_macdonald(interventions).replace(vector=vector)


@factory
def sis_si(interventions: Interventions = ()) -> CompositeMachine:
    """SIS people and SI mosquitoes, a million of each (Ahmed)."""
    return assemble(
        host=hosts.sis(population=1e6, susceptibility=0.01, recovery=0.05, initial_prevalence=0),
        vector=vectors.si(population=1e6, competence=0.1, initial_prevalence=0.1),
        environment=environments.constant(biting_rate=5, mortality=0.02),
        interventions=interventions,
    )


@factory
def sia_si(interventions: Interventions = ()) -> CompositeMachine:
    """People who may become immune or die (Kakkad and Mehta).

    As in the source, 301 people start, though `population` is 300.
    """
    return assemble(
        host=hosts.sia(
            population=300,
            susceptibility=1,
            recovery=0.3,
            immunity=0.01,
            fatality=0.005,
            initial_prevalence=1 / 300,
            initial_surplus=1,
        ),
        vector=vectors.si(population=300, competence=1, birth_rate=0.01),
        environment=environments.constant(biting_rate=0.3, mortality=0.01),
        interventions=interventions,
        host_deaths=counter("deaths", HUMAN_DEATHS, "people"),
        vector_deaths=counter("deaths", MOSQUITO_DEATHS, "mosquitoes"),
    )


@factory
def seir_direct(interventions: Interventions = ()) -> CompositeMachine:
    """SEIR people who infect one another (Kumari; illustrative values)."""
    main = {"host": _kumari_host(susceptibility=1), "contact": contact(transmission=0.225)}
    boxes, wires = ModelParts.of(main, interventions, {}).fitted().wired([("contact.eir", "host.eir")])
    return oapply(diagram_of(boxes, wires), boxes)


@factory
def seir_si(interventions: Interventions = ()) -> CompositeMachine:
    """SEIR people and SI mosquitoes (Kumari; illustrative values).

    The bloodmeal is frequency-dependent, so the number of mosquitoes does not matter.
    """
    return assemble(
        host=_kumari_host(susceptibility=0.5),
        vector=vectors.si(population=20_000, competence=0.5),
        environment=environments.constant(biting_rate=0.3, mortality=0.1),
        bloodmeal=bloodmeals.frequency_dependent(),
        interventions=interventions,
    )


@factory
def seir_si_climate(interventions: Interventions = ()) -> CompositeMachine:
    """SEIR people and SI mosquitoes in seasonal weather (Kumari; illustrative values)."""
    return seir_si(interventions).replace(environment=environments.climate(environments.seasons()))


def _kumari_host(susceptibility: float) -> Machine:
    return hosts.seir(
        population=10_000,
        susceptibility=susceptibility,
        progression=1 / 12,
        recovery=1 / 30,
        turnover=1 / (69 * 365),
        initial_prevalence=0.001,
    )


@factory
def treated_mosquitoes(interventions: Interventions = ()) -> CompositeMachine:
    """A drug that slows the parasite in the mosquito (Shahmari).

    There is one person, so the host's states are shares.
    """
    return assemble(
        host=hosts.sis(population=1, susceptibility=0.5, recovery=0.01, initial_prevalence=0.01),
        vector=vectors.treated(
            population=20,
            competence=0.5,
            encounter=0.1,
            waning=0.1,
            stage_1=0.2,
            stage_2=0.2,
            treated_stage_1=0.1,
            treated_stage_2=0.1,
            initial_incubating=0.02,
            initial_treated=0.5,
        ),
        environment=environments.constant(biting_rate=0.2, mortality=0.12),
        interventions=interventions,
    )
