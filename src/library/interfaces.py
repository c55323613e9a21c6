"""The ports that each kind of box has. Boxes of one kind can be swapped because they share these."""

from library.ports import EIR, BitingRate, Exposure, Mosquitoes, People, PeoplePerDay, PerPerson, Prevalence
from wiring import Port

HOST_INPUTS = {"eir": Port(EIR), "treatment": Port(PerPerson, 0.0), "importation": Port(PerPerson, 0.0)}
HOST_OUTPUTS = {
    "infectious": People,
    "population": People,
    "susceptible": People,
    "prevalence": Prevalence,
    "incidence": PeoplePerDay,
}

BLOODMEAL_INPUTS = {
    "biting_rate": BitingRate,
    "hosts": People,
    "infectious_hosts": People,
    "vectors": Mosquitoes,
    "infectious_vectors": Mosquitoes,
}
BLOODMEAL_OUTPUTS = {"eir": EIR, "exposure": Exposure}
