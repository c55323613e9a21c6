"""The ports that each kind of box has. Boxes of one kind can be swapped because they share these.

The library's boxes take their ports from here, so a signal has the same symbol and meaning at both ends of a
wire. A port with a default is optional.
"""

from dataclasses import replace

from library import ports
from library.signatures import Numeric
from wiring import Port, PortType


def port(
    kind: PortType, symbol: str, doc: str, default: float | None = None, role: str | None = None
) -> Port:
    return Port(kind, default, symbol=symbol, doc=doc, role=role)


def optional(required: Port, default: Numeric) -> Port:
    """The same port, with a value that it takes when nothing is wired to it."""
    return replace(required, default=default)


PEOPLE = port(ports.People, "H", "The number of people.")
INFECTIOUS_PEOPLE = port(ports.People, "I_h", "The number of infectious people.")
SUSCEPTIBLE_PEOPLE = port(ports.People, "S_h", "The number of susceptible people.")
HUMAN_DEATHS = port(ports.PeoplePerDay, "D_h", "The people who die in a day.")
EIR = port(ports.EIR, r"\mathrm{eir}", "The infectious bites on one person in a day.")
TREATMENT = port(ports.PerPerson, r"\tau", "The rate at which each infection is cured by treatment.")
VACCINATION = port(ports.PerPerson, "v", "The rate at which each susceptible person is immunised.")
IMPORTATION = port(ports.PerPerson, r"\lambda_i", "The force of infection from elsewhere.")

MOSQUITOES = port(ports.Mosquitoes, "N_v", "The number of adult mosquitoes.")
INFECTIOUS_MOSQUITOES = port(ports.Mosquitoes, "I_v", "The number of infectious mosquitoes.")
MOSQUITO_DEATHS = port(ports.MosquitoesPerDay, "D_v", "The mosquitoes that die in a day.")
BITING_RATE = port(ports.BitingRate, "a", "The bites on people by one mosquito in a day.")
EXPOSURE = port(ports.Exposure, "a_I", "The bites on infectious people by one mosquito in a day.")
MORTALITY = port(ports.PerMosquito, "g", "The rate at which each mosquito dies, without control.")
KILLING = port(ports.PerMosquito, r"\kappa", "The rate at which control kills each mosquito.")

EMERGENCE = port(ports.Emergence, r"\Lambda", "The adult mosquitoes that emerge in a day.")
LARVICIDING = port(ports.PerLarva, r"\kappa_\ell", "The rate at which control kills each larva.")
CAPACITY = port(ports.Capacity, "K", "The breeding water, relative to its usual level.")

TEMPERATURE = port(ports.Temperature, "T", "The air temperature.")
RAINFALL = port(ports.Rainfall, "R", "The rain that falls in a day.")
COST = port(ports.Cost, r"\mathrm{cost}", "The money spent in a day. Its total is what a run costs.")

HOST_INPUTS = {"eir": EIR, "treatment": optional(TREATMENT, 0.0), "importation": optional(IMPORTATION, 0.0)}
HOST_OUTPUTS = {
    "infectious": INFECTIOUS_PEOPLE,
    "population": PEOPLE,
    "susceptible": SUSCEPTIBLE_PEOPLE,
    "prevalence": port(
        ports.Prevalence, "x", "The share of people who have parasites in their blood.", role="main"
    ),
    "incidence": port(ports.PeoplePerDay, "J_h", "The people who are infected in a day.", role="main"),
}

VECTOR_INPUTS = {"exposure": EXPOSURE, "mortality": MORTALITY, "killing": optional(KILLING, 0.0)}
VECTOR_OUTPUTS = {
    "infectious": replace(INFECTIOUS_MOSQUITOES, role="main"),
    "population": MOSQUITOES,
    "deaths": MOSQUITO_DEATHS,
}

LARVAE_INPUTS = {
    "population": MOSQUITOES,
    "capacity": optional(CAPACITY, 1.0),
    "larviciding": optional(LARVICIDING, 0.0),
}
LARVAE_OUTPUTS = {"emergence": EMERGENCE}

BLOODMEAL_INPUTS = {
    "biting_rate": BITING_RATE,
    "hosts": PEOPLE,
    "infectious_hosts": INFECTIOUS_PEOPLE,
    "vectors": MOSQUITOES,
    "infectious_vectors": INFECTIOUS_MOSQUITOES,
}
BLOODMEAL_OUTPUTS = {"eir": replace(EIR, role="main"), "exposure": EXPOSURE}

ENVIRONMENT_OUTPUTS = {"biting_rate": BITING_RATE, "mortality": MORTALITY, "capacity": CAPACITY}
WEATHER_OUTPUTS = {"temperature": TEMPERATURE, "rainfall": RAINFALL}
