"""People with P. vivax, whose dormant liver stages cause relapses."""

from library.declarations import Individuals, declare
from library.hosts.vocabulary import PARAMETERS, STATES, initial_infectious, initial_susceptible
from library.interfaces import HOST_INPUTS, HOST_OUTPUTS, port
from library.keywords import NONNEGATIVE, SHARE, Metadata, factory, parameters, with_initial_values
from library.ports import PeoplePerDay
from library.signatures import Array, ByName, Results
from machines import ContinuousMachine, Flow, Machine, infection

_PARAMETERS = PARAMETERS | {
    "relapse": Metadata("f", "1/day", NONNEGATIVE, "The rate at which liver stages cause a relapse."),
    "liver_clearance": Metadata(r"\gamma", "1/day", NONNEGATIVE, "The rate at which liver stages die out."),
    "treated": Metadata(
        r"\alpha", "1", SHARE, "The share of blood infections that are cured at once.", role="main"
    ),
    "radical_cure": Metadata(
        r"\beta", "1", SHARE, "The share of those cures that clear the liver too.", role="main"
    ),
}


@factory
def vivax(
    *,
    population: float = 1000,
    susceptibility: float = 0.55,
    relapse: float = 1 / 72,
    recovery: float = 1 / 60,
    liver_clearance: float = 1 / 223,
    treated: float = 0,
    radical_cure: float = 0,
    initial_prevalence: float = 0.01,
) -> Machine:
    """People with P. vivax, after Champagne et al. (2022), with the rates of the R package VivaxModelR.

    They are free of parasites (S0), or have liver stages only (SL), blood and liver stages (IL), or blood
    stages only (I0). IL and I0 are infectious. With f = `relapse`, γ = `liver_clearance`, α = `treated` and
    β = `radical_cure`:

    ```text
    S0' = −(1 − αβ)λ·S0 + (αβ(λ + f) + γ)·SL + (r + τ)·I0
    SL' = α(1 − β)λ·S0 − ((1 − α + αβ)(λ + f) + γ)·SL + (r + τ)·IL
    IL' = (1 − α)(λ·S0 + (λ + f)·SL) + λ·I0 − (r + τ + γ)·IL
    I0' = γ·IL − (λ + r + τ)·I0
    ```

    The output `incidence` is the new infections, which are the flows out of S0. `relapses` is f·SL, whether
    they are treated or not. Those who are infectious at the start are in IL.
    """
    host = ContinuousMachine(
        params=parameters(_PARAMETERS, locals()),
        inputs=HOST_INPUTS,
        states=with_initial_values(STATES, S0=initial_susceptible, SL=0.0, IL=initial_infectious, I0=0.0),
        outputs={
            **HOST_OUTPUTS,
            "relapses": port(PeoplePerDay, "J_r", "The relapses in a day, treated or not."),
        },
        flows=_flows,
        readout=_readout,
        infected=["SL", "IL", "I0"],
        nonnegative=["S0", "SL", "IL", "I0"],
    )
    return declare(host, Individuals(("S0", "SL", "IL", "I0")))


def _new_infections(u: ByName, x: ByName, p: ByName) -> dict[tuple[str, str], Array]:
    """The people who leave S0 in a day, by where they were infected and by where they go."""
    forces = {"infected": p.susceptibility * x.eir, "imported": x.importation}
    shares = {"IL": 1 - p.treated, "SL": p.treated * (1 - p.radical_cure)}
    return {
        (origin, target): share * force * u.S0
        for origin, force in forces.items()
        for target, share in shares.items()
    }


def _flows(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    force = p.susceptibility * x.eir + x.importation
    untreated = 1 - p.treated
    recovery = p.recovery + x.treatment
    new_infections = {
        f"{origin}_{target}": Flow("S0", target, infection(rate, imported=origin == "imported"))
        for (origin, target), rate in _new_infections(u, x, p).items()
    }
    return {
        **new_infections,
        "relapsed": Flow("SL", "IL", untreated * p.relapse * u.SL),
        "reinfected_SL": Flow("SL", "IL", untreated * force * u.SL),
        "reinfected_I0": Flow("I0", "IL", force * u.I0),
        "radically_cured": Flow("SL", "S0", p.treated * p.radical_cure * (force + p.relapse) * u.SL),
        "liver_cleared_SL": Flow("SL", "S0", p.liver_clearance * u.SL),
        "liver_cleared_IL": Flow("IL", "I0", p.liver_clearance * u.IL),
        "recovered_IL": Flow("IL", "SL", recovery * u.IL),
        "recovered_I0": Flow("I0", "S0", recovery * u.I0),
    }


def _readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    infectious = u.IL + u.I0
    return {
        "infectious": infectious,
        "population": p.population,
        "susceptible": u.S0,
        "prevalence": infectious / p.population,
        "incidence": sum(_new_infections(u, x, p).values()),
        "relapses": p.relapse * u.SL,
    }
