"""`fit`: maximum likelihood estimation, for a deterministic or a stochastic model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas
from numpy.typing import ArrayLike

from machines.api.machine import Machine
from machines.study.filtering.likelihood import ParticleLikelihood, check_no_filter_options
from machines.study.filtering.stochastic_fit import fit_stochastic
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.deterministic import fit_deterministic
from machines.study.fitting.observations import Observed
from machines.study.fitting.prediction import RTOL
from machines.study.fitting.result import Fit
from machines.study.fitting.timeline import DateOrTime
from machines.study.fitting.traced_loss import LossFunction
from machines.study.search.priors import PriorLike


def fit(
    machine: Machine,
    data: pandas.Series | pandas.DataFrame | Observed | Sequence[Observed],
    observe: str | None = None,
    free: Mapping[str, PriorLike] | None = None,
    *,
    params: Mapping[str, ArrayLike] | None = None,
    loss: str | LossFunction = "least_squares",
    start: DateOrTime | None = None,
    burn_in: float = 0,
    reporting: float | PriorLike | str = 1.0,
    starts: int = 8,
    seed: int = 0,
    rtol: float = RTOL,
    particles: int | None = None,
    method: str | None = None,
    dt: float | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Estimate the values of `free` by maximum likelihood.

    With `particles`, the likelihood is that of `pfilter`, and it is maximised by iterated filtering (IF2).

    Args:
        machine: What is fitted.
        data: A list of `Observed`; or a pandas Series or DataFrame, which `observe`, `loss` and `reporting`
            then describe as they do in an `Observed`.
        observe: The name of a state, an output or a flow.
        free: For each parameter or initial value that is to be found, `(low, high)` or a prior from
            `scipy.stats`.
        params: Other parameter values, which stay fixed.
        loss: `"least_squares"`, `"lognormal"`, `"poisson"`, `"negative_binomial"`, or a function.
        start: For data with dates, the date of day 0: by default the machine's `day_zero`, or
            else the data's first. For data with numbers, the time at which runs start, by default 0.
        burn_in: How many days earlier than that the runs begin.
        reporting: The share that is observed, a `(low, high)` within which to find it, or a parameter's name.
        starts: How many local searches to make. The first is from the machine's own values.
        seed: Fixes the points from which the others start, and all the random numbers of a filter.
        rtol: The solver's relative tolerance.
        particles: How many particles estimate the likelihood of the stochastic model. Without them, the
            model is deterministic.
        method: With `particles`, a method of `simulate`: `"binomial"` by default, `"exact"` or `"leap"`.
        dt: With `particles`, the step of `"binomial"`, which needs one.
        executor: With `particles`, a `concurrent.futures.Executor` or a Dask `Client` to use in place of
            threads. The result is the same.
    """
    if isinstance(observe, Mapping) and free is None:
        observe, free = None, observe
    calibration = Calibration.of(
        machine, _observed(data, observe, loss, reporting), free, params, start, burn_in
    )
    count = len(calibration.data.y)
    needed = sum(prior.is_range for prior in calibration.unknowns.priors.values())
    if count < needed:
        raise ValueError(f"there are {count} observations, too few to find {needed} values.")
    if particles is None:
        check_no_filter_options(method=method, dt=dt, executor=executor)
        return fit_deterministic(calibration, starts, seed, rtol)
    if rtol != RTOL:
        raise TypeError("rtol is for a deterministic fit, so it does not go with particles.")
    return fit_stochastic(ParticleLikelihood.of(calibration, particles, method, dt), starts, seed, executor)


def _observed(
    data: pandas.Series | pandas.DataFrame | Observed | Sequence[Observed],
    observe: str | None,
    loss: str | LossFunction,
    reporting: float | PriorLike | str,
) -> Observed | Sequence[Observed]:
    is_listed = isinstance(data, list | tuple) and any(isinstance(each, Observed) for each in data)
    if is_listed or isinstance(data, Observed):
        if observe is not None or loss != "least_squares" or not np.array_equal(np.asarray(reporting), 1):
            raise TypeError(
                "each Observed has its own observe, loss and reporting, so fit takes none of them."
            )
        return data
    if loss == "binomial":
        raise ValueError(
            'the binomial loss needs trials: fit [Observed(data, observe, "binomial", trials=)].'
        )
    if observe is None:
        raise TypeError("observe must name a state, an output or a flow, not None.")
    return Observed(data, observe, loss, reporting=reporting)
