"""Where the Imperial College model starts: at its steady state, or on the yearly cycle of its season."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from math import exp
from typing import NamedTuple

import numpy as np

import machines
from library import bloodmeals, larvae, vectors
from library.ages import YEAR
from library.assembly import Interventions, assemble
from library.dates import Date
from library.environments.breeding import GAMBIAE_BITING, GAMBIAE_MORTALITY
from library.imperial import immunity
from library.imperial.grid import PeopleGrid
from library.imperial.host import eir_for, people
from library.imperial.steady import steady_state
from library.keywords import values_of
from library.signatures import Array, PlainValues
from machines import CompositeMachine, Machine, Parameter

# The days for which the parasite develops in the mosquito.
_INCUBATION = 10
# The cycle is found by running the model, and correcting the number of mosquitoes after this many years.
_YEARS_IN_A_STAGE = 5
_MOST_STAGES = 100
# It has settled once the change in each state over a stage, and the error of the mean, are below this share.
_SETTLED = 3e-4
# A run may begin this many days from the time that its start was made for, as leap years make it do.
_CLOSE_DAYS = 10
# The parameters that say when a measure begins.
_MEASURE_STARTS = ("start", "net_start", "spray_start")
_NOONS = np.arange(YEAR) + 0.5


@dataclass(frozen=True)
class ImperialStart:
    """The model's start, for a population of one person without protection.

    Attributes:
        people: The host's states.
        adults: The mosquitoes that the usual breeding water sustains.
        incubating: The share of them in which the parasite is developing.
        infectious: The share that are infectious.
        others: By their paths, any states of the mosquitoes, larvae and environment that are not at rest.
    """

    people: Mapping[str, Array]
    adults: float
    incubating: float
    infectious: float
    others: Mapping[str, float] = field(default_factory=dict)


class CycleMean(NamedTuple):
    """The yearly mean that the settled cycle is to have, of the output `prevalence_2_10` or `annual_eir`."""

    output: str
    value: float


def steady_start(eir: float, grid: PeopleGrid, params: Mapping[str, Parameter]) -> ImperialStart:
    """The people at rest at this yearly EIR, and as many mosquitoes as give it."""
    p = values_of(params)
    at_rest = steady_state(eir, grid, p)
    if eir == 0:
        raise ValueError("eir and prevalence must be above 0, because they set the number of mosquitoes.")
    force = GAMBIAE_BITING * float(immunity.infectious(PlainValues(at_rest), grid, p).sum())
    infected = force / (force + GAMBIAE_MORTALITY)
    infectious = infected * exp(-GAMBIAE_MORTALITY * _INCUBATION)
    adults = float(immunity.mean_biting(p)) * eir / (YEAR * GAMBIAE_BITING * infectious)
    return ImperialStart(at_rest, adults, infected - infectious, infectious)


def assembled(
    start: ImperialStart,
    grid: PeopleGrid,
    params: Mapping[str, Parameter],
    environment: Machine,
    bloodmeal: Machine,
    interventions: Interventions = (),
    day_zero: Date | None = None,
) -> CompositeMachine:
    """The model, from this start. `params` are the host's."""
    population = params["population"].value
    adults = population * start.adults
    model = assemble(
        host=people(grid, params, start.people),
        # The people's infectivity already holds the chance that a mosquito is infected.
        vector=vectors.sei(
            population=adults,
            competence=1,
            incubation=_INCUBATION,
            initial_prevalence=start.infectious,
            initial_incubating=start.incubating,
        ),
        larvae=larvae.staged(adults=adults, adult_mortality=GAMBIAE_MORTALITY),
        environment=environment,
        bloodmeal=bloodmeal,
        interventions=interventions,
        day_zero=day_zero,
    )
    scaled = {path: population * x if _is_count(path) else x for path, x in start.others.items()}
    return model.with_states(scaled) if scaled else model


def with_start_warning(model: CompositeMachine, is_on_cycle: bool) -> CompositeMachine:
    """Make `solve`, `compare` and `optimize` warn of a run that begins where this model's start is wrong."""
    vars(model)["start_warning"] = partial(_start_warning, model.model.start, is_on_cycle)
    return model


def _start_warning(made_with: Array, is_on_cycle: bool, model: Machine, begin: float) -> str | None:
    """The start is that of a place without control and, on a yearly cycle, that of one day of the year."""
    if begin == 0 or not np.array_equal(model.model.start, made_with, equal_nan=True):
        return None
    advice = "Begin the run on day 0. With compare or optimize, choose burn_in so that it begins there."
    days_out_of_season = min(begin % YEAR, -begin % YEAR)
    if is_on_cycle and days_out_of_season > _CLOSE_DAYS:
        return (
            f"the run begins on day {begin:g}, but a settled model starts as its yearly cycle is on day 0, "
            f"which is {days_out_of_season:g} days away in the season. {advice} A whole number of years "
            "before day 0 serves too."
        )
    for path, day in model.params.items():
        is_start = path.rpartition(".")[2] in _MEASURE_STARTS and np.ndim(day) == 0
        if is_start and 0 <= day < begin - _CLOSE_DAYS:
            return (
                f"the run begins on day {begin:g} from the state without control, but {path} is day {day:g}, "
                f"so what that measure has done until then is left out. {advice}"
            )
    return None


def _is_count(path: str) -> bool:
    return path.startswith(("vector.", "larvae."))


@dataclass(frozen=True)
class _CycleProblem:
    """All that a settled cycle depends on. Scenarios that differ only in control share one, and its answer.

    Attributes:
        target: The yearly mean that is wanted.
        grid: The people's cells.
        numbers: The values of `params`, the environment's states and its outputs over a year. They stand for
            the next two attributes when problems are compared.
        params: The host's parameters, for one person without protection.
        environment: The season.
    """

    target: CycleMean
    grid: PeopleGrid
    numbers: tuple[Hashable, ...]
    params: Mapping[str, Parameter] = field(compare=False)
    environment: Machine = field(compare=False)

    def at_rest(self, mean: float) -> ImperialStart:
        """The steady state without a season at which the target's output has this value."""
        is_eir = self.target.output == "annual_eir"
        eir = mean if is_eir else eir_for(mean, self.target.output, self.grid, self.params)
        return steady_start(eir, self.grid, self.params)


def settled_start(
    target: CycleMean, grid: PeopleGrid, params: Mapping[str, Parameter], environment: Machine
) -> ImperialStart:
    """Day 0 of the yearly cycle without control that has the target mean."""
    one_person = {name: each for name, each in params.items() if name not in ("nets", "spraying")}
    one_person["population"] = replace(params["population"], value=1.0)
    values = (np.array(each.value).tobytes() for each in one_person.values())
    numbers = (*values, environment.state_names, _one_year(environment).tobytes())
    return _settled(_CycleProblem(target, grid, numbers, one_person, environment))


@lru_cache(maxsize=16)
def _settled(problem: _CycleProblem) -> ImperialStart:
    """Immunity takes decades to settle, so the model is run in stages.

    After each, the number of mosquitoes is corrected by the factor that would turn the mean into the target
    if there were no season.
    """
    output, target = problem.target
    wanted = problem.at_rest(target)
    model = assembled(wanted, problem.grid, problem.params, problem.environment, bloodmeals.feeding_cycle())
    capacity = float(model.params["larvae.carrying_capacity"])
    end = _YEARS_IN_A_STAGE * YEAR
    last_year = np.r_[end - YEAR + _NOONS, end]
    states = model.initial_state()
    scale = 1.0
    for _ in range(_MOST_STAGES):
        changed = {"larvae.carrying_capacity": scale * capacity}
        run = machines.solve(model, (0, end), states, changed, t_eval=last_year, rtol=1e-6, atol=1e-12)
        mean = float(run[output][:-1].mean())
        drift = _largest_change(model, states, run.y[:, -1])
        states = run.y[:, -1]
        if max(drift, abs(mean / target - 1)) < _SETTLED:
            host = {name: run[f"host.{name}"][..., -1].copy() for name in wanted.people}
            by_path = zip(model.state_names, states.tolist(), strict=True)
            others = {path: value for path, value in by_path if not path.startswith("host.")}
            return replace(wanted, people=host, adults=scale * wanted.adults, others=others)
        try:
            scale *= wanted.adults / problem.at_rest(mean).adults
        except ValueError:
            break  # Infection has died out, so no steady state has this mean.
    raise ValueError(
        f"with this season, no yearly cycle was found whose mean {output} is {target:g}. The search ended at "
        f"{mean:.4g}. Ask for a less extreme value, or leave out settled=True and run the model in."
    )


def _largest_change(model: Machine, before: Array, after: Array) -> float:
    """The largest relative change in a state of the host, each summed over its cells."""
    names = np.array([label.partition("[")[0] for label in model.state_names])
    cells_of_each = [names == name for name in set(names) if name.startswith("host.")]
    return max(float(abs(after - before)[cells].sum() / (after[cells].sum() or 1)) for cells in cells_of_each)


def _one_year(environment: Machine) -> Array:
    """The environment's outputs on each day of a year. A season that differs between years is refused."""
    advice = 'Give the weather of one typical year of 365 days, as a table or with outside="repeat".'
    # The first year is left to run in, and the next four are compared.
    days = np.arange(YEAR + 0.5, 5 * YEAR, dtype=float)
    try:
        run = machines.solve(environment, (0, 5 * YEAR), t_eval=days)
    except ValueError as error:
        raise ValueError(f"settled=True needs a season that goes on for ever, but {error} {advice}") from None
    outputs = ("capacity", "biting_rate", "mortality")
    for output in outputs:
        years = run[output].reshape(-1, YEAR)
        if not np.allclose(years, years[0], rtol=1e-3, atol=1e-3 * years.max()):
            raise ValueError(
                f"settled=True needs the same season every year, but its {output} differs. {advice}"
            )
    return np.array([run[output][:YEAR] for output in outputs])
