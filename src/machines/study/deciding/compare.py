"""`compare`: what each scenario averts."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas

from machines.api.dates import Time
from machines.api.inputs import close
from machines.api.machine import Machine, check_machine
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.model.names import BadName
from machines.study.deciding.outcomes import checked_period, outcome
from machines.study.fitting.estimate import Estimate
from machines.study.fitting.observation_noise import TAILS
from machines.study.fitting.prediction import Predictor

ScenarioName = TypeVar("ScenarioName", bound=Hashable)


class _ScenarioRuns(NamedTuple):
    """The `totals` of one scenario for each row of values, NaN where the run fails, and why one failed."""

    totals: Array
    error: Exception | None


def compare(
    scenarios: Mapping[ScenarioName, Machine],
    tspan: Sequence[Time],
    observe: str,
    *,
    given: Estimate | None = None,
) -> pandas.DataFrame:
    """A row for each scenario, with its `total` and what it has `averted` against the first.

    Args:
        scenarios: Machines by name. The first is the baseline.
        tspan: The start and the end. They may be dates if the machines, or the data of a fit, have dates.
        observe: An output or a flow, which is totalled over `tspan`; or a state, which is read at its end.
            It is what happens, not the share that is reported.
        given: A `Fit` or a `Posterior`. Every scenario then takes its values and starts when its runs did.
            `low` and `high` are a 95% interval for what is averted, each sample against its own baseline.
    """
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise TypeError(
            f'scenarios must map names to machines, as in {{"nothing": model, "nets": with_nets}}, not '
            f"{scenarios!r:.60}."
        )
    if not (given is None or isinstance(given, Estimate)):
        raise TypeError(f"given must be what fit or infer returns, not {given!r:.60}.")
    # The first row of values is the point estimate, if there is one. The others are samples.
    point, samples = given.machine_values() if given else (np.empty(0), np.empty((0, 0)))
    table = samples if point is None else np.vstack([point, samples])
    runs = {name: _run(name, machine, observe, tspan, given, table) for name, machine in scenarios.items()}
    totals = _without_failures(runs, observe, has_point=point is not None)

    total = totals.mean(axis=1) if point is None else totals[:, 0]
    columns = {"total": total, "averted": total[0] - total}
    if given:
        sampled = totals if point is None else totals[:, 1:]
        columns["low"], columns["high"] = np.quantile(sampled[0] - sampled, TAILS, axis=1)
    return pandas.DataFrame(columns, pandas.Index(list(scenarios), name="scenario", tupleize_cols=False))


def _period(machine: Machine, tspan: Sequence[Time], given: Estimate | None) -> tuple[float, float]:
    if given is None:
        return checked_period(machine.model.spec, tspan)
    timeline = given.calibration.data.timeline
    ends = np.asarray(tspan)
    if ends.shape == (2,) and ends.dtype.kind in "UMO":
        tspan = timeline.times(pandas.DatetimeIndex(tspan))[0].tolist()
    start, end = checked_period(machine.model.spec, tspan)
    if start < timeline.begin:
        raise ValueError(
            f"tspan starts on day {start:g}, before the fitted runs do (day {timeline.begin:g})."
        )
    return start, end


def _run(
    name: Hashable,
    machine: Machine,
    observe: str,
    tspan: Sequence[Time],
    given: Estimate | None,
    table: Array,
) -> _ScenarioRuns:
    check_machine(machine, f"the scenario {name!r}")
    span = _period(machine, tspan, given)
    try:
        machine, varied = given.calibration.carried_to(machine) if given else (machine, [])
        measurement = outcome(machine.model.spec, close(machine.model, None).body, observe, span)
        predictor = Predictor(machine, varied, [measurement], given.calibration.begin if given else span[0])
    except BadName as error:
        raise BadName(f"in the scenario {name!r}, {error}") from None
    return _ScenarioRuns(predictor(table)[:, 0], predictor.last_error)


def _without_failures(runs: Mapping[ScenarioName, _ScenarioRuns], observe: str, has_point: bool) -> Array:
    """The totals, with a row for each scenario and a column for each row of values that ran in all."""
    totals = np.array([each.totals for each in runs.values()])
    has_run = np.isfinite(totals).all(axis=0)
    is_enough = has_run[0] and has_run[1:].any() if has_point else has_run.any()
    for name, (own, error) in runs.items():
        if failures := np.sum(~np.isfinite(own)):
            why = f"in the scenario {name!r}, {error or f'{observe} is not finite.'}"
            if not is_enough:
                raise ValueError(why)
            warnings.warn(f"{failures} draws failed and are left out: {why}", stacklevel=callers_level())
    return np.asarray(totals[:, has_run])
