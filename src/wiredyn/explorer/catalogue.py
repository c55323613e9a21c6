"""What the page offers from the library: models, boxes and interventions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from inspect import signature

import library
from machines import Machine, Parameter

# The library's module for each of the boxes that `assemble` knows by name.
FAMILIES = {
    "host": "hosts",
    "vector": "vectors",
    "environment": "environments",
    "bloodmeal": "bloodmeals",
    "larvae": "larvae",
}
# The lower edges, in years, of the groups into which the page divides a host.
AGE_EDGES = (0, 1, 5, 15)

# The keywords with which each intervention is added. A box has a slider for a time only if it is given one.
INTERVENTIONS: Mapping[str, Mapping[str, float]] = {
    "bed_nets": {"start": 0, "every": 1095},
    "indoor_spraying": {"start": 0, "every": 365},
    "larviciding": {"start": 0, "every": 36.5},
    "fumigation": {"rate": 0.05, "start": 0},
    "mass_treatment": {"start": 0, "every": 365},
    "vaccination": {"rate": 0.002, "start": 0},
    "chemoprevention": {},
    "vaccine": {},
    "importation": {"start": 0},
}

# What a visitor must know on swapping one of these boxes in.
CAUTIONS = {
    "hosts.imperial": "This host includes the chance of infecting a mosquito, so set competence to 1."
}

_USUAL = {"environment": "constant", "bloodmeal": "standard"}
_KUMARI = {"host": "seir", "vector": "si", "bloodmeal": "frequency_dependent"}
# The factory of each box of each documented model. A machine does not know what made it.
DOCUMENTED_BOXES: Mapping[str, Mapping[str, str]] = {
    "imperial": _USUAL
    | {"host": "imperial", "vector": "sei", "larvae": "staged", "bloodmeal": "feeding_cycle"},
    "ross_macdonald": _USUAL | {"host": "sis", "vector": "ross_macdonald"},
    "ross_macdonald_delay": _USUAL | {"host": "sis", "vector": "ross_macdonald_delay"},
    "seir_direct": {"host": "seir"},
    "seir_si": _USUAL | _KUMARI,
    "seir_si_climate": _KUMARI | {"environment": "climate"},
    "sia_si": _USUAL | {"host": "sia", "vector": "si"},
    "sis_si": _USUAL | {"host": "sis", "vector": "si"},
    "treated_mosquitoes": _USUAL | {"host": "sis", "vector": "treated"},
}


@dataclass(frozen=True)
class ModelKeyword:
    """An argument of a documented model's factory that has a slider.

    Attributes:
        name: The keyword.
        default: Its value, unit, doc and bounds.
        highest: The end of its slider.
        boxes: The boxes that are built from it. Once one of them is swapped, it can no longer be moved.
        parameter: The parameter that holds it, if a value above 0 can be changed without building anew.
    """

    name: str
    default: Parameter
    highest: float
    boxes: tuple[str, ...]
    parameter: str | None = None


def _coverage(name: str, doc: str) -> ModelKeyword:
    default = Parameter(0, unit="1", doc=doc, bounds=(0, 1))
    return ModelKeyword(name, default, 1, ("host", "bloodmeal"), f"host.{name}")


_AT_REST = ("host", "vector", "larvae")
_EIR = "The infectious bites on an adult in a year, without control. The model starts at rest with this many."
_POPULATION = "The number of people. The mosquitoes are scaled with it."
MODEL_KEYWORDS: Mapping[str, tuple[ModelKeyword, ...]] = {
    "imperial": (
        _coverage("nets", "The share of people who get a net in each campaign."),
        _coverage("spraying", "The share of people whose house is sprayed in each round."),
        ModelKeyword("eir", Parameter(10, unit="1/year", doc=_EIR, bounds=(0.01, 1000)), 200, _AT_REST),
        ModelKeyword(
            "population", Parameter(1, unit="people", doc=_POPULATION, bounds=(1, 1e10)), 1e5, _AT_REST
        ),
    )
}


def keywords_by_name(model: str) -> dict[str, ModelKeyword]:
    """The keywords of a documented model that have sliders."""
    return {keyword.name: keyword for keyword in MODEL_KEYWORDS.get(model, ())}


def docstring(factory: str) -> str:
    """The description of a factory, which is named as in `vectors.treated`."""
    module, _, name = factory.partition(".")
    return str(getattr(getattr(library, module), name).__doc__)


def summary(factory: str) -> str:
    """The first line of a factory's description."""
    return docstring(factory).partition("\n")[0].replace("`", "")


def keywords_of(factory: str) -> list[str]:
    """The names of a factory's arguments."""
    module, _, name = factory.partition(".")
    return list(signature(getattr(getattr(library, module), name)).parameters)


@cache
def library_boxes() -> Mapping[str, Machine]:
    """Each box that can be made without arguments, by its factory."""
    boxes = {}
    for family in FAMILIES.values():
        module = getattr(library, family)
        for name in module.__all__:
            factory = getattr(module, name)
            arguments = signature(factory).parameters.values()
            if all(each.default is not each.empty or each.kind is each.VAR_KEYWORD for each in arguments):
                boxes[f"{family}.{name}"] = factory()
    return boxes


@cache
def intervention_box(kind: str) -> Machine:
    """An intervention as the page adds it."""
    box: Machine = getattr(library.interventions, kind)(**INTERVENTIONS[kind])
    return box


def is_by_age(kind: str) -> bool:
    """Whether an intervention needs a host with age groups."""
    return "infection_factor_by_age" in intervention_box(kind).outputs
