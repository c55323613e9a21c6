"""People of one age, in a few compartments."""

from library.declarations import Individuals, declare
from library.hosts.vocabulary import PARAMETERS, STATES, initial_infectious, initial_susceptible
from library.interfaces import HOST_INPUTS, HOST_OUTPUTS, HUMAN_DEATHS, VACCINATION, optional
from library.keywords import factory, parameters, with_initial_values
from library.signatures import Array, ByName, Numeric, Results
from machines import ContinuousMachine, Flow, Machine, infection

# Ports can be read by position, so the newest comes last.
_IMMUNE_INPUTS = {
    "eir": HOST_INPUTS["eir"],
    "treatment": HOST_INPUTS["treatment"],
    "vaccination": optional(VACCINATION, 0.0),
    "importation": HOST_INPUTS["importation"],
}
_MORTAL_OUTPUTS = {**HOST_OUTPUTS, "deaths": HUMAN_DEATHS}


@factory
def sis(
    *,
    population: float = 1000,
    susceptibility: float = 0.55,
    recovery: float = 0.005,
    initial_prevalence: float = 0.01,
) -> Machine:
    """People who recover without immunity.

    ```text
    S' = (r + τ)I − λS
    I' = λS − (r + τ)I
    ```
    """
    host = ContinuousMachine(
        params=parameters(PARAMETERS, locals()),
        inputs=HOST_INPUTS,
        states=with_initial_values(STATES, S=initial_susceptible, I=initial_infectious),
        outputs=HOST_OUTPUTS,
        flows=_sis,
        readout=_sis_readout,
        infected=["I"],
        nonnegative=["S", "I"],
    )
    return declare(host, Individuals(("S", "I")))


def _sis(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    return {**_infections(u, x, p, "I"), "recovered": Flow("I", "S", (p.recovery + x.treatment) * u.I)}


def _sis_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return _outputs(u, x, p, p.population)


@factory
def sia(
    *,
    population: float = 1000,
    susceptibility: float = 0.55,
    recovery: float = 0.005,
    immunity: float = 0.002,
    fatality: float = 0.0005,
    initial_prevalence: float = 0.01,
    initial_surplus: float = 0,
    count_living: bool = False,
) -> Machine:
    """People who recover, become immune (A) at the rate δ = `immunity`, or die at the rate α = `fatality`.

    ```text
    S' = (r + τ)I − (λ + v)S
    I' = λS − (r + τ + δ + α)I
    A' = δI + vS
    ```

    The output `population` is the fixed parameter, or with `count_living` S + I + A.
    """
    host = ContinuousMachine(
        params=parameters(PARAMETERS, locals()),
        inputs=_IMMUNE_INPUTS,
        states=with_initial_values(STATES, S=_initial_with_surplus, I=initial_infectious, A=0.0),
        outputs=_MORTAL_OUTPUTS,
        flows=_sia,
        readout=_sia_living_readout if count_living else _sia_readout,
        infected=["I"],
        nonnegative=["S", "I", "A"],
    )
    return declare(host, Individuals(("S", "I", "A")))


def _sia(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    return {
        **_infections(u, x, p, "I"),
        "recovered": Flow("I", "S", (p.recovery + x.treatment) * u.I),
        "immunised": Flow("I", "A", p.immunity * u.I),
        "vaccinated": Flow("S", "A", x.vaccination * u.S),
        "died": Flow("I", None, p.fatality * u.I),
    }


def _sia_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return _outputs(u, x, p, p.population, deaths=p.fatality * u.I)


def _sia_living_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return _outputs(u, x, p, u.S + u.I + u.A, deaths=p.fatality * u.I)


@factory
def seir(
    *,
    population: float = 1000,
    susceptibility: float = 0.55,
    progression: float = 1 / 12,
    recovery: float = 0.005,
    turnover: float = 1 / (69 * 365),
    waning: float = 0,
    initial_prevalence: float = 0.01,
) -> Machine:
    """People who incubate (E) and recover with immunity (R), and are born as fast as they die.

    With σ = `progression`, μ = `turnover`, ω = `waning` and N = S + E + I + R:

    ```text
    S' = μN + τ(E + I) + ωR − (λ + v + μ)S
    E' = λS − (σ + τ + μ)E
    I' = σE − (r + τ + μ)I
    R' = rI + vS − (ω + μ)R
    ```
    """
    host = ContinuousMachine(
        params=parameters(PARAMETERS, locals()),
        inputs=_IMMUNE_INPUTS,
        states=with_initial_values(STATES, S=initial_susceptible, E=0.0, I=initial_infectious, R=0.0),
        outputs=_MORTAL_OUTPUTS,
        flows=_seir,
        readout=_seir_readout,
        infected=["E", "I"],
        nonnegative=["S", "E", "I", "R"],
    )
    return declare(host, Individuals(("S", "E", "I", "R"), birth_rate="turnover"))


def _seir(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    return {
        **_infections(u, x, p, "E"),
        "onset": Flow("E", "I", p.progression * u.E),
        "recovered": Flow("I", "R", p.recovery * u.I),
        "waned": Flow("R", "S", p.waning * u.R),
        "vaccinated": Flow("S", "R", x.vaccination * u.S),
        "born": Flow(None, "S", p.turnover * (u.S + u.E + u.I + u.R)),
        **{f"cured_{name}": Flow(name, "S", x.treatment * u[name]) for name in "EI"},
        **{f"died_{name}": Flow(name, None, p.turnover * u[name]) for name in "SEIR"},
    }


def _seir_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    living = u.S + u.E + u.I + u.R
    return _outputs(u, x, p, living, deaths=p.turnover * living)


def _infections(u: ByName, x: ByName, p: ByName, into: str) -> dict[str, Flow]:
    return {
        "infected": Flow("S", into, infection(p.susceptibility * x.eir * u.S)),
        "imported": Flow("S", into, infection(x.importation * u.S, imported=True)),
    }


def _outputs(u: ByName, x: ByName, p: ByName, population: Array, **more: Array) -> Results:
    return {
        "infectious": u.I,
        "population": population,
        "susceptible": u.S,
        "prevalence": u.I / population,
        # The two rates of `_infections`, so that a stochastic run counts this as their events.
        "incidence": p.susceptibility * x.eir * u.S + x.importation * u.S,
        **more,
    }


def _initial_with_surplus(p: ByName) -> Numeric:
    return initial_susceptible(p) + p.initial_surplus
