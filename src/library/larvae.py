"""Mosquitoes in the water. A box reads the adults' `population` (M) and puts out `emergence`.

Give one as `assemble(larvae=)`. Emergence then replaces the vector's own births, so the larvae set the number
of adults, and the vector's `population` only says how many there are at the start. `capacity` (K) is the
breeding water relative to its usual level, and `larviciding` (κ) an optional rate per larva.
"""

import numpy as np

from library.interfaces import LARVAE_INPUTS, LARVAE_OUTPUTS
from library.keywords import (
    NONNEGATIVE,
    POSITIVE,
    Metadata,
    factory,
    parameters,
    values_of,
    with_initial_values,
)
from library.signatures import Array, ByName, InitialValue, Numeric, Results
from machines import ContinuousMachine, Flow, Machine, State

__all__ = ["logistic", "staged"]

_PARAMETERS = {
    "eggs": Metadata(r"\beta_L", "1/day", NONNEGATIVE, "The eggs that one adult lays."),
    "maturation": Metadata(r"\psi_L", "1/day", NONNEGATIVE, "The rate at which a larva becomes an adult."),
    "mortality": Metadata(r"\mu_L", "1/day", NONNEGATIVE, "The rate at which uncrowded larvae die."),
    "crowding": Metadata(r"\theta_L", "1/(larva day)", NONNEGATIVE, "The mortality that each larva adds."),
    "initial_larvae": Metadata("L_0", "larvae", NONNEGATIVE, "The number of larvae at the start."),
    "early_days": Metadata("d_{EL}", "day", POSITIVE, "The time spent as an early larva."),
    "late_days": Metadata("d_{LL}", "day", POSITIVE, "The time spent as a late larva."),
    "pupal_days": Metadata("d_{PL}", "day", POSITIVE, "The time spent as a pupa."),
    "early_mortality": Metadata(
        r"\mu_{EL}", "1/day", POSITIVE, "The rate at which uncrowded early larvae die."
    ),
    "late_mortality": Metadata(
        r"\mu_{LL}", "1/day", POSITIVE, "The rate at which uncrowded late larvae die."
    ),
    "pupal_mortality": Metadata(r"\mu_{PL}", "1/day", NONNEGATIVE, "The rate at which pupae die."),
    "late_crowding": Metadata(r"\gamma_L", "1", POSITIVE, "Crowding's effect on late larvae, against early."),
    "carrying_capacity": Metadata(
        "K_0", "larvae", POSITIVE, "The larvae that double the early ones' deaths."
    ),
    "adults": Metadata("M", "mosquitoes", POSITIVE, "The adults that the usual breeding water sustains."),
    "adult_mortality": Metadata(
        "g_0", "1/day", POSITIVE, "The adults' mortality at which larvae start at rest."
    ),
}
_STATES = {
    "L": State(None, unit="larvae", symbol="L", doc="Larvae."),
    "EL": State(None, unit="larvae", symbol="L_E", doc="Early larvae."),
    "LL": State(None, unit="larvae", symbol="L_L", doc="Late larvae."),
    "PL": State(None, unit="pupae", symbol="P_L", doc="Pupae, of both sexes."),
}
# The library's vectors have this population, and its constant environment this mortality.
_ADULTS = 20_000
_ADULT_MORTALITY = 0.1


@factory
def logistic(
    *,
    eggs: float = 5,
    maturation: float = 0.1,
    mortality: float = 0.1,
    crowding: float | None = None,
    adults: float | None = None,
    adult_mortality: float = _ADULT_MORTALITY,
    initial_larvae: float | None = None,
) -> Machine:
    """One stage of larvae (L), which die faster when crowded. The defaults are illustrative.

    ```text
    L'        = eggs·M − (maturation + mortality + κ + crowding·L/K)·L
    emergence = maturation·L
    ```

    Give `crowding`, or the number of `adults` (by default 20,000) that it is to sustain at `adult_mortality`.
    Unless `initial_larvae` is given, the larvae start at that steady state.
    """
    keywords = dict(locals())
    parameters(_PARAMETERS, keywords)
    _check_one_scale("crowding", crowding, adults)
    if crowding is None:
        surplus = eggs * maturation / adult_mortality - maturation - mortality
        if surplus <= 0:
            raise _dying_out(eggs, adult_mortality, "crowding")
        keywords["crowding"] = surplus * maturation / (adult_mortality * (adults or _ADULTS))
    elif crowding == 0 and initial_larvae is None:
        raise ValueError("without crowding there is no steady state to start from. Give initial_larvae.")
    unused = {"adults": None} if initial_larvae is None else {"adults": None, "adult_mortality": None}
    return ContinuousMachine(
        params=parameters(_PARAMETERS, keywords | unused),
        inputs=LARVAE_INPUTS,
        states=with_initial_values(_STATES, L=_initial_larvae),
        outputs=LARVAE_OUTPUTS,
        dynamics=_logistic,
        readout=_logistic_readout,
        nonnegative=["L"],
    )


def _logistic(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    dying = p.mortality + x.larviciding + p.crowding * u.L / x.capacity
    return {"L": p.eggs * x.population - (p.maturation + dying) * u.L}


def _logistic_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"emergence": p.maturation * u.L}


def _initial_larvae(p: ByName) -> Numeric:
    if hasattr(p, "initial_larvae"):
        return p.initial_larvae
    return np.maximum(p.eggs * p.maturation / p.adult_mortality - p.maturation - p.mortality, 0) / p.crowding


@factory
def staged(
    *,
    eggs: float = 21.2,
    early_days: float = 6.64,
    late_days: float = 3.72,
    pupal_days: float = 0.643,
    early_mortality: float = 0.0338,
    late_mortality: float = 0.0348,
    pupal_mortality: float = 0.249,
    late_crowding: float = 13.25,
    carrying_capacity: float | None = None,
    adults: float | None = None,
    adult_mortality: float = _ADULT_MORTALITY,
) -> Machine:
    """Early larvae, late larvae and pupae, with the values of White et al. (2011) for An. gambiae.

    With the crowding C = (EL + LL)/(K₀·K), and half of the pupae female:

    ```text
    EL'       = eggs·M − EL/dEL − (μEL·(1 + C) + κ)·EL
    LL'       = EL/dEL − LL/dLL − (μLL·(1 + γL·C) + κ)·LL
    PL'       = LL/dLL − PL/dPL − μPL·PL
    emergence = PL/(2·dPL)
    ```

    Give K₀ as `carrying_capacity`, or the number of `adults` (by default 20,000) that it is to sustain at
    `adult_mortality`. The larvae start at that steady state. Pupae do not feed, so larvicide spares them.
    """
    keywords = dict(locals())
    _check_one_scale("carrying_capacity", carrying_capacity, adults)
    if carrying_capacity is None:
        stages, crowding = _for_each_adult(values_of(parameters(_PARAMETERS, keywords)))
        if not crowding > 0:
            raise _dying_out(eggs, adult_mortality, "carrying_capacity")
        keywords["carrying_capacity"] = (adults or _ADULTS) * (stages["EL"] + stages["LL"]) / crowding
    return ContinuousMachine(
        params=parameters(_PARAMETERS, keywords | {"adults": None}),
        inputs=LARVAE_INPUTS,
        states=with_initial_values(_STATES, **_INITIAL_STAGES),
        outputs=LARVAE_OUTPUTS,
        flows=_staged,
        readout=_staged_readout,
        nonnegative=list(_INITIAL_STAGES),
    )


def _staged(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    crowding = (u.EL + u.LL) / (p.carrying_capacity * x.capacity)
    return {
        "laid": Flow(None, "EL", p.eggs * x.population),
        "grown": Flow("EL", "LL", u.EL / p.early_days),
        "pupated": Flow("LL", "PL", u.LL / p.late_days),
        "emerged": Flow("PL", None, u.PL / p.pupal_days),
        "died_EL": Flow("EL", None, (p.early_mortality * (1 + crowding) + x.larviciding) * u.EL),
        "died_LL": Flow(
            "LL", None, (p.late_mortality * (1 + p.late_crowding * crowding) + x.larviciding) * u.LL
        ),
        "died_PL": Flow("PL", None, p.pupal_mortality * u.PL),
    }


def _staged_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return {"emergence": u.PL / (2 * p.pupal_days)}


def _for_each_adult(p: ByName) -> tuple[dict[str, Array], Array]:
    """The steady state for one adult, and its crowding C, which is not positive if the larvae die out."""
    pupae = 2 * p.pupal_days * p.adult_mortality
    late = p.late_days * (p.pupal_mortality + 1 / p.pupal_days) * pupae
    # EL' = 0 and LL' = 0 each give C. Setting the two equal leaves a quadratic in EL/LL.
    weight = p.late_crowding * p.late_mortality / p.early_mortality
    linear = weight - p.early_days / p.late_days + (p.late_crowding - 1) * p.late_mortality * p.early_days
    ratio = -linear / 2 + np.sqrt(linear**2 / 4 + weight * p.eggs * p.early_days / late)
    crowding = ((ratio / p.early_days - 1 / p.late_days) / p.late_mortality - 1) / p.late_crowding
    return {"EL": ratio * late, "LL": late, "PL": pupae}, crowding


def _initial_stage(name: str) -> InitialValue:
    def initial(p: ByName) -> Numeric:
        stages, crowding = _for_each_adult(p)
        crowded = stages[name] * p.carrying_capacity * np.maximum(crowding, 0)
        return crowded / (stages["EL"] + stages["LL"])

    return initial


_INITIAL_STAGES = {name: _initial_stage(name) for name in ("EL", "LL", "PL")}


def _check_one_scale(name: str, value: float | None, adults: float | None) -> None:
    if value is not None and adults is not None:
        raise ValueError(f"give {name} or adults, not both: each sets the other.")


def _dying_out(eggs: float, adult_mortality: float, scale: str) -> ValueError:
    return ValueError(
        f"eggs={eggs:g} cannot replace adults that die at {adult_mortality:g} a day, so no number of adults "
        f"is sustained. Raise eggs, or give {scale}."
    )
