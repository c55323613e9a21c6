"""Classes of people by whether they have a net and a sprayed house: none, spray, net, both.

A model has only the classes of the measures that it uses. `eir` and `infectious` keep their usual meaning, so
that any host fits. A host that has the classes also trades three vectors with the feeding cycle:

- `protection`: each class's share of the people;
- `extra_eir`: how far each class's EIR lies above the mean;
- `extra_infectious`: how far its infectious people exceed its share of them all.
"""

from collections.abc import Collection, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from library.keywords import SHARE, Meaning, parameters
from machines import Parameter
from wiring import Port, PortType

_MEANINGS = {
    "nets": Meaning("C_N", "1", SHARE, "The share of people who sleep under a net."),
    "spraying": Meaning("C_S", "1", SHARE, "The share of people whose house is sprayed."),
}
_CARRIED = {"protection": "shares", "extra_eir": "extra EIR", "extra_infectious": "extra infectious people"}


def coverages(nets: float, spraying: float) -> dict[str, Parameter]:
    """A parameter for each measure that is used."""
    both = parameters(_MEANINGS, {"nets": nets, "spraying": spraying})
    return {name: coverage for name, coverage in both.items() if coverage.value}


def classes(measures: Collection[str]) -> list[dict[str, bool]]:
    """For each class, whether it has each measure."""
    return [dict(zip(measures, has, strict=True)) for has in product((False, True), repeat=len(measures))]


def shares(p: Any) -> Any:
    """Coverages are independent, so a class's share is a product."""
    covered = {name: getattr(p, name) for name in _MEANINGS if hasattr(p, name)}
    return np.stack(
        [
            prod(covered[name] if has else 1 - covered[name] for name, has in each.items())
            for each in classes(covered)
        ]
    )


def port_types(measures: Collection[str]) -> dict[str, PortType]:
    by, size = " and ".join(measures), len(classes(measures))
    return {name: PortType(f"{carried} by {by}", size=size) for name, carried in _CARRIED.items() if measures}


def optional(types: Mapping[str, PortType], name: str) -> dict[str, Port]:
    """That input, which is 0 unless it is wired, or none if there are no classes."""
    return {name: Port(types[name], 0.0)} if types else {}
