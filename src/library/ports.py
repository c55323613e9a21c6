"""What the wires carry. Counts are absolute, whatever a box's states are, so any host fits any vector."""

from wiring import PortType

__all__ = [
    "EIR",
    "BitingRate",
    "Capacity",
    "Cost",
    "Emergence",
    "Exposure",
    "Mosquitoes",
    "MosquitoesPerDay",
    "People",
    "PeoplePerDay",
    "PerLarva",
    "PerMosquito",
    "PerPerson",
    "Prevalence",
    "Rainfall",
    "Temperature",
]

People = PortType("people")
PeoplePerDay = PortType("people a day")
PerPerson = PortType("rate per person", "1/day")
Prevalence = PortType("prevalence")

Mosquitoes = PortType("mosquitoes")
MosquitoesPerDay = PortType("mosquitoes a day")
PerMosquito = PortType("rate per mosquito", "1/day")
Emergence = PortType("new adult mosquitoes a day")
PerLarva = PortType("rate per larva", "1/day")
Capacity = PortType("breeding water, relative to the usual")

BitingRate = PortType("bites per mosquito", "1/day")
EIR = PortType("infectious bites per person", "1/day")
Exposure = PortType("bites on infectious people per mosquito", "1/day")

Temperature = PortType("temperature", "°C")
Rainfall = PortType("rainfall", "mm/day")

Cost = PortType("money a day")
