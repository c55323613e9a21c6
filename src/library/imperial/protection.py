"""Classes of people by whether they have a net and a sprayed house: none, spray, net, both.

A model has only the classes of the measures that it uses. `eir` and `infectious` keep their usual meaning, so
that any host fits. A host that has the classes also exchanges three vectors with the feeding cycle:

- `protection`: each class's share of the people;
- `extra_eir`: how far each class's EIR lies above the mean;
- `extra_infectious`: how far its infectious people exceed its share of them all.

Coverage has one home. If the host has the classes, it is the host's parameters `nets` and `spraying`.
Otherwise it is the default of the feeding cycle's input `protection`.
"""

import warnings
from collections.abc import Collection, Iterable, Mapping
from itertools import product
from math import isclose, prod

import numpy as np

from library.interfaces import port
from library.keywords import SHARE, Metadata, parameters
from library.signatures import Array, ByName
from machines import CompositeMachine, Machine, Parameter
from wiring import Port, UnitInName, WiringError

_PARAMETERS = {
    "nets": Metadata("C_N", "1", SHARE, "The share of people who sleep under a net.", role="main"),
    "spraying": Metadata("C_S", "1", SHARE, "The share of people whose house is sprayed.", role="main"),
}
# For each port: what it carries, its unit, whether it adds over subpopulations, its symbol and its doc.
_PORTS = {
    "protection": ("shares", "1", False, "c_k", "Each class of protection's share of the people."),
    "extra_eir": ("extra EIR", "1/day", False, r"\Delta E", "How far each class's EIR is above the mean."),
    "extra_infectious": (
        "extra infectious people",
        "people",
        True,
        r"\Delta I",
        "How far each class's infectious people exceed its share of them all.",
    ),
}


def coverages(nets: float, spraying: float) -> dict[str, Parameter]:
    """A parameter for each measure that is used."""
    both = parameters(_PARAMETERS, {"nets": nets, "spraying": spraying})
    return {name: coverage for name, coverage in both.items() if coverage.value}


def classes(measures: Collection[str]) -> list[dict[str, bool]]:
    """For each class, whether it has each measure."""
    return [dict(zip(measures, has, strict=True)) for has in product((False, True), repeat=len(measures))]


def holders(measures: Collection[str]) -> dict[str, Array]:
    """For each measure, 1 for the classes that have it and 0 for the others."""
    return {name: np.array([float(each[name]) for each in classes(measures)]) for name in measures}


def shares(p: ByName) -> Array:
    """Each class's share of the people. Coverages are independent, so it is a product."""
    covered = {name: p[name] for name in _PARAMETERS if hasattr(p, name)}
    return np.stack(
        [
            prod(covered[name] if has else 1 - covered[name] for name, has in each.items())
            for each in classes(covered)
        ]
    )


def class_ports(measures: Collection[str]) -> dict[str, Port]:
    """The three ports, for a model with at least one of the measures."""
    by = " and ".join(measures)
    size = len(classes(measures))
    return {
        name: port(UnitInName(f"{carried} by {by}", unit, size, additive=additive), symbol, doc)
        for name, (carried, unit, additive, symbol, doc) in _PORTS.items()
    }


class ModelWithCoverage(CompositeMachine):
    """A model whose host has classes of protection. It refuses a feeding cycle with another coverage."""

    def replace(self, /, **boxes: Machine) -> CompositeMachine:
        changed = super().replace(**boxes)
        covered = _coverage_in(changed.params, "host.")
        for path, box in boxes.items():
            if path.partition(".")[0] == "bloodmeal":
                _check_same_coverage(covered, box)
        return ModelWithCoverage.holding(changed.model)


def with_one_coverage(
    model: CompositeMachine, host: Machine, bloodmeals: Iterable[Machine]
) -> CompositeMachine:
    """The model that was assembled from this host and these bloodmeals, if they agree on the coverage."""
    covered = _coverage_in(host.params) if "protection" in host.outputs else {}
    if not covered:
        return model
    bloodmeals = list(bloodmeals)
    for bloodmeal in bloodmeals:
        _check_same_coverage(covered, bloodmeal)
    if not any("protection" in bloodmeal.inputs for bloodmeal in bloodmeals):
        warnings.warn(
            f"the host has {_as_keywords(covered)}, but this bloodmeal gives them no effect. "
            f"Use bloodmeal=bloodmeals.feeding_cycle({_as_keywords(covered)}).",
            stacklevel=3,
        )
    return ModelWithCoverage.holding(model.model)


def _coverage_in(params: Mapping[str, float], prefix: str = "") -> dict[str, float]:
    paths = set(params)
    return {name: float(params[prefix + name]) for name in _PARAMETERS if prefix + name in paths}


def _check_same_coverage(of_host: Mapping[str, float], bloodmeal: Machine) -> None:
    own = bloodmeal.inputs.get("protection")
    # A feeding cycle for other measures has another type of port, and its wire is refused.
    if (
        not of_host
        or own is None
        or own.default is None
        or own.type != class_ports(of_host)["protection"].type
    ):
        return
    of_cycle = {name: float(has @ own.default) for name, has in holders(of_host).items()}
    if not all(isclose(of_cycle[name], of_host[name]) for name in of_host):
        raise WiringError(
            f"the feeding cycle has {_as_keywords(of_cycle)}, but the host has {_as_keywords(of_host)}. "
            "A model has one coverage, which is the host's.\n"
            f"  Give the feeding cycle {_as_keywords(of_host)} too. To change the coverage, use "
            f"with_params({ {name: round(value, 9) for name, value in of_cycle.items()} })."
        )


def _as_keywords(covered: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in covered.items())
