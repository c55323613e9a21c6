"""The boxes through which measures that are aimed at some ages act on one age group of any host.

Every age group gets the whole vectors `infection_factor_by_age` and `clearance_by_age`, and picks its own
element. The host's force of infection is taken to be proportional to its inputs `eir` and `importation`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from library.ages import AgeGroups
from library.declarations import GROUP
from library.keywords import NONNEGATIVE, Metadata
from library.signatures import Array, ByName, Results
from library.structure.companions import Cohort, Companion, companion_with_flows, flow_name, number_in
from library.structure.headcount import infected_states
from machines import ContinuousMachine, Flow, Machine

_GROUP = Metadata("i", "1", NONNEGATIVE, "Which age group this is, counted from 0. Leave it as it is.")


def targeting_companions(host: Machine, ages: AgeGroups, newborn: str | None) -> list[Companion]:
    """A box that changes the host's inputs and, if the host has no `treatment`, one that clears infections.

    The host's own `treatment` is used where it has one, since it knows where the cured go. A host that has
    neither that nor a list of infected states does not get the input `clearance_by_age`.
    """
    by_age = ages.host_inputs()
    clearance = {"clearance_by_age": by_age.pop("clearance_by_age")}
    changed = {name: host.inputs[name] for name in ("eir", "importation", "treatment") if name in host.inputs}
    params = {GROUP: _GROUP.with_value(0)}
    targeting = ContinuousMachine(
        params=params,
        inputs={
            "population": host.outputs["population"],
            **changed,
            **by_age,
            **(clearance if "treatment" in changed else {}),
        },
        outputs={name: replace(port, default=None) for name, port in changed.items()} | ages.host_outputs(),
        readout=_changed_inputs,
    )
    companions = [Companion("targeting", targeting)]
    if "treatment" not in changed and (infected := infected_states(host)):
        flows = partial(_clearing, frozenset(infected))
        companions.append(companion_with_flows("clearing", host, newborn, flows, params, clearance))
    return companions


def _own_group(p: ByName, by_age: Array) -> Array:
    """A vector like `by_age`, with 1 for this group and 0 for the others."""
    return np.where(np.arange(len(by_age)) == p[GROUP], 1.0, 0.0)


def _changed_inputs(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    own = _own_group(p, x.infection_factor_by_age)
    factor = own @ x.infection_factor_by_age
    outputs: Results = {"eir": factor * x.eir, "population_by_age": own * x.population}
    if hasattr(x, "importation"):
        outputs["importation"] = factor * x.importation
    if hasattr(x, "treatment"):
        outputs["treatment"] = x.treatment + own @ x.clearance_by_age
    return outputs


def _clearing(infected: frozenset[str], cohort: Cohort, u: ByName, x: ByName, p: ByName) -> dict[str, Flow]:
    rate = _own_group(p, x.clearance_by_age) @ x.clearance_by_age
    return {
        flow_name("cleared", each): Flow(each, cohort.susceptible, rate * number_in(u, each))
        for label, each in cohort.members.items()
        if label in infected
    }
