"""Any host, divided by age or by how much its people are bitten. The result is a host again."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from library.ages import YEAR, AgeGroups, age_edges, stable_shares
from library.assembly.slots import check_slot
from library.declarations import GROUP, declare, declared
from library.keywords import factory_in, numbers
from library.signatures import Array
from library.structure.companions import with_companions
from library.structure.demography import mortal
from library.structure.targeting import targeting_companions
from machines import CompositeMachine, Machine, stratify

# Enough for shares that were rounded to single precision.
_ROUNDING = 1e-6


@factory_in("")
def age_groups(
    host: Machine,
    edges: Sequence[float],
    *,
    life_expectancy: float | None = None,
    biting: Sequence[float] | None = None,
    newborn: str | None = None,
) -> CompositeMachine:
    """A host with flows, in the groups `age_0`, `age_5` and so on, which start at a stable age structure.

    ```python
    age_groups(hosts.sis(), [0, 5, 15], life_expectancy=60, biting=[0.4, 0.8, 1])
    ```

    People leave a group at the rate r = 1/(its width), and die at the rate μ = 1/`life_expectancy`. As many
    are born into the first group. For each compartment X, on top of the host's own flows:

    ```text
    Xᵢ' = rᵢ₋₁·Xᵢ₋₁ − (rᵢ + μ)·Xᵢ
    ```

    Args:
        host: The people of all ages together.
        edges: The groups' lower edges in years, from 0. The last group is open.
        life_expectancy: In years. For a host that has births and deaths, it sets their rate. By default such
            a host keeps its own, and any other gets 69 years.
        biting: Each group's relative rate of being bitten. It is scaled to a mean of 1 over all people.
        newborn: The compartment that newborns enter, if it is neither S nor the first that gets infected.
    """
    _check_divisible(host, "ages")
    years = age_edges("edges", edges)
    return _by_age(host, years, life_expectancy, biting, newborn, is_targeted=False)


def _by_age(
    host: Machine,
    years: Array,
    life_expectancy: float | None,
    biting: Sequence[float] | None,
    newborn: str | None,
    is_targeted: bool,
) -> CompositeMachine:
    """The host by age. If `is_targeted`, it also has the ports for measures that are aimed at some ages."""
    names = [f"age_{edge:.10g}".replace(".", "_") for edge in years]
    ageing = 1 / (YEAR * np.diff(years))
    people, companions, death_rate = mortal(host, life_expectancy, newborn)
    ages = AgeGroups(tuple(years.tolist()), death_rate)
    shares = stable_shares(np.r_[ageing, 0], death_rate)
    if is_targeted:
        companions += targeting_companions(people, ages, newborn)
    divided = stratify(
        with_companions(people, companions),
        names,
        params={f"*.{GROUP}": list(range(len(names)))} if is_targeted else None,
        shares=shares,
        weights={} if biting is None else _bitten(biting, shares, "age group"),
        moves=dict(zip(pairwise(names), ageing.tolist(), strict=True)),
        born=names[0],
        balanced=True,
    )
    if is_targeted:
        return declare(divided, ages=ages)
    build_targeted = partial(_by_age, host, years, life_expectancy, biting, newborn, is_targeted=True)
    return declare(divided, ages=ages, with_age_ports=build_targeted)


@factory_in("")
def biting_classes(host: Machine, shares: Sequence[float], biting: Sequence[float]) -> CompositeMachine:
    """A host in the classes `class0`, `class1` and so on, bitten more or less for all their lives.

    ```python
    biting_classes(hosts.sis(), shares=[0.2, 0.8], biting=[16, 1])
    ```

    `shares` are the classes' shares of the people, and `biting` their relative rates, which are scaled to a
    mean of 1. A class gets its rate times the `eir`, and counts that many times towards `infectious`.
    """
    _check_divisible(host, "biting_classes")
    parts = numbers("shares", shares)
    if (parts < 0).any() or abs(parts.sum() - 1) > _ROUNDING:
        raise ValueError(
            f"shares must be at least 0 and sum to 1, not {parts.tolist()}, with the sum {parts.sum():g}."
        )
    return _by_class(host, parts, _bitten(biting, parts, "share"))


def _by_class(host: Machine, shares: Array, weights: dict[str, Array]) -> CompositeMachine:
    """The host in classes. What it has declared of its individuals and ages holds for the whole too."""
    names = [f"class{i}" for i in range(len(shares))]
    divided = stratify(host, names, shares=shares, weights=weights)
    individuals = declared(host).individuals
    if individuals:
        states = tuple(f"{name}.{state}" for name in names for state in individuals.states)
        individuals = replace(individuals, states=states)
    return declare(divided, individuals)


def _bitten(biting: Sequence[float], shares: Array, level: str) -> dict[str, Array]:
    """The weights on the ports. Those who get more bites also give mosquitoes more of their blood."""
    rates = numbers("biting", biting)
    if len(rates) != len(shares):
        raise ValueError(f"biting needs {len(shares)} numbers, one for each {level}, not {len(rates)}.")
    if (rates < 0).any() or not shares @ rates:
        raise ValueError(f"biting must be at least 0, and above 0 for someone, not {rates.tolist()}.")
    return dict.fromkeys(("eir", "infectious"), rates / (shares @ rates))


def _check_divisible(host: Machine, keyword: str) -> None:
    check_slot("host", host)
    if {"prevalence_by_age", "annual_eir"} <= host.outputs.keys():
        raise ValueError(f"the Imperial people are divided already. Use hosts.imperial({keyword}=...).")
