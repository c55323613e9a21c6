"""What the wires carry. Counts are absolute, whatever a box's states are, so any host fits any vector."""

from wiring import PortType, UnitInName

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

# `additive` says whether a signal adds over subpopulations. Counts do, and rates for each individual do not.
People = UnitInName("people", "people", additive=True)
PeoplePerDay = UnitInName("people a day", "people/day", additive=True)
PerPerson = PortType("rate per person", "1/day", additive=False)
Prevalence = UnitInName("prevalence", "1", additive=False)

Mosquitoes = UnitInName("mosquitoes", "mosquitoes", additive=True)
MosquitoesPerDay = UnitInName("mosquitoes a day", "mosquitoes/day", additive=True)
PerMosquito = PortType("rate per mosquito", "1/day", additive=False)
Emergence = UnitInName("new adult mosquitoes a day", "mosquitoes/day", additive=True)
PerLarva = PortType("rate per larva", "1/day", additive=False)
Capacity = UnitInName("breeding water, relative to the usual", "1", additive=False)

BitingRate = PortType("bites per mosquito", "1/day", additive=False)
EIR = PortType("infectious bites per person", "1/day", additive=False)
Exposure = PortType("bites on infectious people per mosquito", "1/day", additive=False)

Temperature = PortType("temperature", "°C", additive=False)
Rainfall = PortType("rainfall", "mm/day", additive=False)

Cost = UnitInName("money a day", "money/day", additive=True)
