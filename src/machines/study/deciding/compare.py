"""`compare`: what each scenario averts."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas

from machines.api.inputs import close
from machines.api.machine import Machine, check_machine
from machines.expression.tables import Array
from machines.model.names import BadName
from machines.study.deciding.outcomes import checked_period, outcome
from machines.study.fitting.forecast import Estimate
from machines.study.fitting.prediction import Predictor


def compare(
    scenarios: Mapping[Any, Machine], tspan: Sequence[Any], observe: str, *, given: Estimate | None = None
) -> pandas.DataFrame:
    """A row for each scenario, with its `total` and what it has `averted` against the first.

    Args:
        scenarios: Machines by name. The first is the baseline.
        tspan: The start and the end. With a fit to dated data, they may be dates.
        observe: An output or a flow, which is totalled over `tspan`; or a state, which is read at its end.
            It is what happens, not the share that is reported.
        given: A `Fit` or a `Posterior`. Every scenario then takes its values and starts when its runs did,
            and `low` and `high` bound 95% of what is averted, each draw against its own baseline.
    """
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise TypeError(
            f'scenarios must map names to machines, as in {{"nothing": model, "nets": with_nets}}, not '
            f"{scenarios!r:.60}."
        )
    if not (given is None or isinstance(given, Estimate)):
        raise TypeError(f"given must be what fit or infer returns, not {given!r:.60}.")
    span = _period(tspan, given)
    centre, draws = given.machine_values() if given else (np.empty(0), np.empty((0, 0)))
    table = draws if centre is None else np.vstack([centre, draws])
    runs = {name: _totals(name, machine, observe, span, given, table) for name, machine in scenarios.items()}
    totals = np.array([found for found, _ in runs.values()])
    has_run = np.isfinite(totals).all(axis=0)
    for name, (found, error) in runs.items():
        if not np.isfinite(found).all():
            why = f"in the scenario {name!r}, {error or f'{observe} is not finite.'}"
            if not (has_run.any() if centre is None else has_run[0] and has_run[1:].any()):
                raise ValueError(why)
            warnings.warn(f"{np.sum(~np.isfinite(found))} draws failed and are left out: {why}", stacklevel=2)
    totals = totals[:, has_run]
    total = totals.mean(axis=1) if centre is None else totals[:, 0]
    columns = {"total": total, "averted": total[0] - total}
    if given:
        drawn = totals if centre is None else totals[:, 1:]
        columns["low"], columns["high"] = np.quantile(drawn[0] - drawn, [0.025, 0.975], axis=1)
    return pandas.DataFrame(columns, pandas.Index(list(scenarios), name="scenario", tupleize_cols=False))


def _period(tspan: Any, given: Estimate | None) -> tuple[float, float]:
    if given is None:
        return checked_period(tspan)
    clock = given.calibration.clock
    if np.shape(tspan) == (2,) and np.asarray(tspan).dtype.kind in "UMO":
        tspan = clock.times(pandas.DatetimeIndex(tspan))[0]
    start, end = checked_period(tspan)
    if start < clock.begin:
        raise ValueError(f"tspan starts on day {start:g}, before the fitted runs do (day {clock.begin:g}).")
    return start, end


def _totals(
    name: Any, machine: Machine, observe: str, span: tuple[float, float], given: Estimate | None, table: Array
) -> tuple[Array, Exception | None]:
    """One for each row of values, NaN where the run fails, and why one did."""
    check_machine(machine, f"the scenario {name!r}")
    try:
        machine, varied = given.calibration.carried_to(machine) if given else (machine, [])
        reading = outcome(machine.model.spec, close(machine.model, None).body, observe, span)
        predictor = Predictor(machine, varied, [reading], given.calibration.begin if given else span[0])
    except BadName as error:
        raise BadName(f"in the scenario {name!r}, {error}") from None
    return predictor(table)[:, 0], predictor.last_error
