"""`compare`: what each scenario averts, and at what cost."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil, inf
from numbers import Real
from typing import NamedTuple, TypeVar

import numpy as np
import pandas

from machines.api.dates import Time
from machines.api.inputs import close
from machines.api.machine import Machine, check_machine
from machines.api.solve import warn_of_start
from machines.expression.tables import Array, Index
from machines.model.descriptions import output_at
from machines.model.errors import callers_level
from machines.model.names import BadName
from machines.model.spec import Composite, ModelSpec
from machines.model.system import OpenSystem
from machines.study.deciding.outcomes import (
    Observable,
    Period,
    RunSummary,
    burn_in_warning,
    checked_period,
    counts_the_burn_in,
)
from machines.study.fitting.calibration import numbers_of
from machines.study.fitting.estimate import Estimate
from machines.study.fitting.observation_noise import TAILS
from machines.study.fitting.prediction import Predictor
from wiring import listing

ScenarioName = TypeVar("ScenarioName", bound=Hashable)

_YEAR = 365
# Discounting weighs each day's total. Over a longer period than this, it weighs so many equal bins.
_MOST_BINS = 20_000
# Samples are run in groups that give about this many readings, to bound the memory.
_READINGS_AT_ONCE = 2_000_000
# A campaign fell on a period's leap days if they cost this many times as much as average days.
_CAMPAIGN = 10


@dataclass(frozen=True)
class _Comparison:
    """The arguments of `compare` that are the same for every scenario. `names` are those in `observe`."""

    tspan: Sequence[Time]
    names: list[str]
    is_list: bool
    given: Estimate | None
    burn_in: float
    each: bool
    cost: str | None
    discount: float


class _ScenarioRuns(NamedTuple):
    """What one scenario comes to, for each row of values. A run that fails gives NaN.

    Attributes:
        read: The full name of each thing in `observe`.
        outcomes: The name of each column of `totals`. An array may have several.
        totals: The outcomes, with the shape (rows, outcomes).
        costs: The cost for each row, or None if the scenario has no such output.
        error: Why a run failed, if one did.
    """

    read: list[str]
    outcomes: list[str]
    totals: Array
    costs: Array | None
    error: Exception | None


def compare(
    scenarios: Mapping[ScenarioName, Machine],
    tspan: Sequence[Time],
    observe: str | Sequence[str],
    *,
    given: Estimate | None = None,
    burn_in: float = 0,
    each: bool = False,
    cost: str | None = None,
    discount: float = 0,
) -> pandas.DataFrame:
    """A row for each scenario, with its `total` and what it has `averted` against the first.

    The full name of what was read is in `table.columns.name`.

    Args:
        scenarios: Machines by name. The first is the baseline.
        tspan: The start and the end. They may be dates if the machines, or the data of a fit, have dates.
        observe: An output or a flow, which is totalled over `tspan`; or a state, which is read at its end.
            It is what happens, not the share that is reported. With a list, the rows are by scenario and
            full name, and an array has a row for each element.
        given: A `Fit` or a `Posterior`. Every scenario then takes its values and starts when its runs did.
            `low` and `high` are a 95% interval for what is averted, each sample against its own baseline.
        burn_in: The days that are run before `tspan`, and not counted.
        each: Whether each element of an array, and each level of a stratified box, has a row of its own.
            Otherwise they are added, unless their type is marked `additive=False`.
        cost: The output that has the spending, which is 0 in a scenario without it. It adds the columns
            `cost` and `cost_per_averted`. The latter is the cost beyond the first scenario's over what is
            averted, or NaN if nothing is.
        discount: A yearly rate, such as 0.03. Costs and outcomes that fall y years after the start of
            `tspan` are divided by (1 + discount)^y.
    """
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise TypeError(
            f'scenarios must map names to machines, as in {{"nothing": model, "nets": with_nets}}, not '
            f"{scenarios!r:.60}."
        )
    if not (isinstance(discount, Real) and 0 <= discount < 1):
        raise ValueError(f"discount must be a yearly rate from 0 to below 1, such as 0.03, not {discount!r}.")
    is_list = isinstance(observe, list | tuple)
    names = list(observe) if isinstance(observe, list | tuple) else [observe]
    if not names:
        raise ValueError("observe must name at least one output, flow or state.")
    question = _Comparison(tspan, names, is_list, given, burn_in, each, cost, discount)
    # Every name is checked before the first run, which may be long.
    prepared = {name: _Scenario(name, machine, question) for name, machine in scenarios.items()}
    _check_alike(prepared, cost)

    # The first row of values is the point estimate, if there is one. The others are samples.
    point, samples = given.machine_values() if given else (np.empty(0), np.empty((0, 0)))
    values = samples if point is None else np.vstack([point, samples])
    if given:
        _warn_of_replaced_values(prepared, given, samples.mean(axis=0) if point is None else point)
    runs = {name: scenario.run(values) for name, scenario in prepared.items()}
    has_run = _rows_that_ran(runs, has_point=point is not None)
    return _table(runs, question, has_run, has_point=point is not None)


class _Scenario:
    """One machine, with the question's names looked up in it.

    Attributes:
        read: The full name of each thing in `observe`.
        outcomes: What becomes the rows of the table.
        cost: Its spending, or None if it has no such output.
        rows: What tells each outcome from the others of the same name: its level and its element.
        array_types: The types of the arrays that the outcomes' boxes put out, by the outputs' names.
        replaced: The machine's own values for each thing that was fitted, which the fitted values replace.
    """

    def __init__(self, name: Hashable, machine: Machine, question: _Comparison) -> None:
        check_machine(machine, f"the scenario {name!r}")
        given = question.given
        self._period = checked_period(machine.model.spec, question.tspan, question.burn_in, given)
        if given is None:
            warn_of_start(machine, self._period.begin)
        self._discount = question.discount
        self._name = name
        try:
            self._machine, self._varied = given.calibration.carried_to(machine) if given else (machine, [])
            spec = machine.model.spec
            system = close(self._machine.model, None).body
            observables = [Observable(spec, system, each) for each in question.names]
            self.cost = _cost(spec, system, question.cost)
        except BadName as error:
            raise BadName(f"in the scenario {name!r}, {error}") from None
        self.replaced = [numbers_of(machine, each) for each in self._varied]
        self.read = [each.name for each in observables]
        parts = [_parts(spec, system, each, question) for each in observables]
        self.outcomes = list(dict.fromkeys(part for some in parts for part in some))
        self.rows = [_differences(some) for some in parts]
        self.array_types = _array_types(spec, self.outcomes)

        for outcome in self._counted:
            if outcome.is_state and question.discount:
                raise ValueError(
                    f"{outcome.name} is a state, which is read at the end, so it cannot be discounted. "
                    "Name the flow or the output that adds to it."
                )
            if question.burn_in and counts_the_burn_in(system, outcome):
                warnings.warn(burn_in_warning(outcome.name), stacklevel=callers_level())

    @property
    def _counted(self) -> list[RunSummary]:
        return [*self.outcomes, self.cost] if self.cost else self.outcomes

    def run(self, values: Array) -> _ScenarioRuns:
        """Run it for each row of the fitted values."""
        edges, weights = _discounted_bins(self._period, self._discount)
        measurements = [outcome.over(edges) for outcome in self._counted]
        shape = (len(measurements), len(weights))
        size = shape[0] * shape[1]
        leap_days = _leap_days(self._period)
        if leap_days and self.cost and not self.cost.is_state:
            measurements.append(self.cost.over(self._period.end - np.array([leap_days, 0])))
        predictor = Predictor(self._machine, self._varied, measurements, self._period.begin)
        groups = ceil(len(values) * size / _READINGS_AT_ONCE)
        by_group: list[Array] = []
        for some in np.array_split(values, min(groups, len(values))):
            readings = predictor(some)
            binned = readings[:, :size].reshape(len(some), *shape)
            if not by_group and readings.shape[1] > size:
                self._warn_of_a_last_campaign(readings[0, size], binned[0, -1].sum())
            by_group.append(binned @ weights)
        totals = np.concatenate(by_group)
        count = len(self.outcomes)
        names = [outcome.name for outcome in self.outcomes]
        costs = totals[:, count] if self.cost else None
        return _ScenarioRuns(self.read, names, totals[:, :count], costs, predictor.last_error)

    def _warn_of_a_last_campaign(self, on_leap_days: float, in_all: float) -> None:
        """A round that comes every 365 days falls just inside a period of whole calendar years."""
        days = self._period.end - self._period.start
        leap_days = _leap_days(self._period)
        if in_all > 0 and on_leap_days / leap_days > _CAMPAIGN * in_all / days:
            warnings.warn(
                f"in the scenario {self._name!r}, {on_leap_days / in_all:.0%} of the cost falls on the last "
                f"{leap_days:g} of the period's {days:g} days, too late to avert anything in it. A round "
                "that comes every 365 days is a day earlier after each leap year. End the period "
                f"{leap_days:g} day{'' if leap_days == 1 else 's'} sooner, or start the measure later.",
                stacklevel=callers_level(),
            )


def _leap_days(period: Period) -> float:
    """The days by which a period passes whole years of 365 days, if leap years can account for them. Or 0."""
    years, beyond = divmod(period.end - period.start, _YEAR)
    return beyond if beyond <= ceil(years / 4) else 0


def _parts(
    spec: ModelSpec, system: OpenSystem, observable: Observable, question: _Comparison
) -> list[RunSummary]:
    if question.each and not observable.is_state and (paths := _pooled_outputs(spec, observable.name)):
        return [part for path in paths for part in Observable(spec, system, path).elements(by_level=True)]
    if question.each or question.is_list:
        return observable.elements(by_level=question.each)
    return observable.whole_if_additive()


def _pooled_outputs(spec: ModelSpec, path: str) -> list[str]:
    """If this is an output of a stratified box, the levels' outputs that it pools. Otherwise none."""
    if not isinstance(spec, Composite):
        return []
    if path in spec.outputs:
        levels = [level for level in spec.levels if path in spec.parts[level].outputs]
        return [
            f"{level}.{each}"
            for level in levels
            for each in _pooled_outputs(spec.parts[level], path) or [path]
        ]
    for box, part in spec.parts.items():
        if path.startswith(f"{box}."):
            return [f"{box}.{each}" for each in _pooled_outputs(part, path.removeprefix(f"{box}."))]
    return []


def _cost(spec: ModelSpec, system: OpenSystem, name: str | None) -> RunSummary | None:
    """None if nothing has this name. A name that matches too much is still refused."""
    if isinstance(name, str) and not (
        spec.states.knows(name) or system.reading_names(spec.signals).knows(name)
    ):
        return None
    return None if name is None else Observable(spec, system, name).whole()


def _discounted_bins(period: Period, discount: float) -> tuple[Array, Array]:
    """The edges of the bins in which totals are taken, and the discount factor at the middle of each."""
    days = period.end - period.start
    step = max(1.0, days / _MOST_BINS) if discount else inf
    inner = period.start + step * np.arange(1, days / step)
    edges = np.concatenate([[period.start], inner, [period.end]])
    years = ((edges[:-1] + edges[1:]) / 2 - period.start) / _YEAR
    return edges, (1 + discount) ** -years


def _check_alike(scenarios: Mapping[ScenarioName, _Scenario], cost: str | None) -> None:
    """Refuse scenarios whose rows would not mean the same, and a cost that none of them has."""
    (first_name, first), *others = scenarios.items()
    for name, other in others:
        if other.rows != first.rows or len(other.outcomes) != len(first.outcomes):
            own, theirs = (listing(each.name for each in one.outcomes) for one in (other, first))
            raise ValueError(
                f"the scenario {name!r} has {own} where {first_name!r} has {theirs}, so their rows cannot "
                "be compared. Give both the same groups, or name a total."
            )
        for output, own in other.array_types.items():
            if own != (theirs := first.array_types.get(output, own)):
                raise ValueError(
                    f"the scenario {name!r} has other groups than {first_name!r}, so their rows cannot be "
                    f"compared: its {output} is {own}, and not {theirs}. Give both the same groups, or name "
                    "a total."
                )
    if cost is not None and not any(each.cost for each in scenarios.values()):
        raise BadName(
            f"no scenario has an output {cost!r}. A library measure has the output cost once it is given a "
            "price, such as unit_cost=."
        )


def _warn_of_replaced_values(
    scenarios: Mapping[ScenarioName, _Scenario], given: Estimate, estimate: Array
) -> None:
    """Warn if scenarios were meant to differ in something that was fitted, since they then do not."""
    calibration = given.calibration
    for k, varied in enumerate(calibration.unknowns.varied):
        own = {name: np.unique(scenario.replaced[k]) for name, scenario in scenarios.items()}
        first, *others = own.values()
        if all(np.array_equal(first, other, equal_nan=True) for other in others):
            continue
        # A scenario may be made from the machine before the fit, or from the one after it.
        unchanged = (np.unique(numbers_of(calibration.machine, varied)), estimate[k : k + 1])
        for name, values in own.items():
            if not any(np.array_equal(values, each, equal_nan=True) for each in unchanged):
                warnings.warn(
                    f"the scenario {name!r} has its own value of {calibration.unknowns.names[k]}, but the "
                    "fitted value replaces it. To change what was fitted, give the model a parameter that "
                    "multiplies it, and set that in the scenario.",
                    stacklevel=callers_level(),
                )


def _differences(outcomes: Sequence[RunSummary]) -> list[list[str]]:
    """Each name without the boxes that all share, which may be nested differently in another scenario."""
    paths = [outcome.name.split(".") for outcome in outcomes]
    shared = set(paths[0]).intersection(*paths)
    return [[step for step in path if step not in shared] for path in paths]


def _array_types(spec: ModelSpec, outcomes: Sequence[RunSummary]) -> dict[str, str]:
    """The type of each array that is put out by a box of which an outcome reads single elements.

    Two arrays of one size may be over different groups, such as two grids of ages. Only a type can tell.
    """
    boxes = {each.name.rpartition(".")[0] for each in outcomes if each.name.endswith("]")}
    types = {}
    for path in spec.signals:
        box, _, output = path.rpartition(".")
        port = output_at(spec, path) if box in boxes else None
        if port and port.type and port.type.size:
            types[output] = port.type.name
    return types


def _rows_that_ran(runs: Mapping[ScenarioName, _ScenarioRuns], has_point: bool) -> Index:
    """The rows of values for which every scenario has run. Too few of them are an error."""
    is_finite = {
        name: np.isfinite(each.totals).all(axis=1) & np.isfinite(0 if each.costs is None else each.costs)
        for name, each in runs.items()
    }
    has_run = np.all(list(is_finite.values()), axis=0)
    is_enough = has_run[0] and has_run[1:].any() if has_point else has_run.any()
    for name, each in runs.items():
        if failures := np.sum(~is_finite[name]):
            why = f"in the scenario {name!r}, {each.error or f'{listing(each.read)} is not finite.'}"
            if not is_enough:
                raise ValueError(why)
            warnings.warn(f"{failures} draws failed and are left out: {why}", stacklevel=callers_level())
    return np.flatnonzero(has_run)


def _table(
    runs: Mapping[ScenarioName, _ScenarioRuns], question: _Comparison, rows: Index, has_point: bool
) -> pandas.DataFrame:
    def estimate(values: Array) -> Array:
        """The point estimate, or without one the posterior mean. The second axis is that of the rows."""
        return values[:, 0] if has_point else np.asarray(values.mean(axis=1))

    # Its axes are (scenario, row of values, outcome).
    totals = np.array([each.totals[rows] for each in runs.values()])
    total = estimate(totals)
    averted = total[0] - total
    columns = {"total": total, "averted": averted}
    if question.given:
        sampled = totals[:, 1:] if has_point else totals
        columns["low"], columns["high"] = np.quantile(sampled[0] - sampled, TAILS, axis=1)
    if question.cost is not None:
        costs = [np.zeros(len(rows)) if each.costs is None else each.costs[rows] for each in runs.values()]
        cost = np.broadcast_to(estimate(np.array(costs))[:, None], total.shape)
        columns["cost"] = cost
        columns["cost_per_averted"] = (cost - cost[0]) / np.where(averted > 0, averted, np.nan)

    first = next(iter(runs.values()))
    index = pandas.Index(list(runs), name="scenario", tupleize_cols=False)
    if question.each or question.is_list or len(first.outcomes) > 1:
        index = pandas.MultiIndex.from_product([index, pandas.Index(first.outcomes, name="name")])
    table = pandas.DataFrame({name: column.ravel() for name, column in columns.items()}, index)
    table.columns.name = ", ".join(dict.fromkeys(name for each in runs.values() for name in each.read))
    return table
