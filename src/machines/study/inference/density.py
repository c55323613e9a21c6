"""The log posterior density and its gradient, compiled, so that a step of the sampler never waits for Python.

The sampler's position q gives the unbounded coordinates w = centre + root·q, and those give the values x of
the unknowns. A run gives the readings with their derivatives, and each observation adds its log-likelihood.
`target.py` fills in the records.
"""

import math
from ctypes import Structure, sizeof

from machines.batch.driver import LaneBatch, run_batch
from machines.native.functions import (
    call_entry,
    call_routine,
    doubles,
    doubles_from,
    entry,
    integers,
    native,
    record_at,
)
from machines.native.records import Address, Doubles, record


@record
class BoundRoutine(Structure):
    """The routine "values" of a `Program`, with the `Workspace` in which it runs.

    Attributes:
        code: The routine.
        memory: The workspace's memory, which begins with the parameters.
        context: The workspace's context.
        prepare: The routine that computes what depends only on the parameters, or 0.
        fixed: Where in the memory that writes.
    """

    code: Address
    memory: Address
    context: Address
    prepare: Address
    fixed: Address


@record
class PriorTable(Structure):
    """The `Prior` of one unknown.

    Attributes:
        low: The least value.
        high: The greatest value.
        count: The number of knots of its `PriorResidual`.
        knots: Those knots.
        residuals: The residual at each.
        slopes: Its derivative at each.
        dx_dw: At the latest position, the derivative of the value by its coordinate.
        gradient: At the latest position, the derivative of the log prior by that coordinate.
    """

    low: float
    high: float
    count: int
    knots: Address
    residuals: Address
    slopes: Address
    dx_dw: float
    gradient: float


@record
class SeriesTerms(Structure):
    """The terms of the log-likelihood that one series adds. A *place* is a position among the values.

    Attributes:
        loss: Maps y, the trials, the mean and the arguments to the log density and its gradient.
        first: The row of its first observation.
        end: The row after its last.
        reporting: The place of the share that is reported.
        arguments: The number of arguments of its loss.
        argument_places: The place of each.
    """

    loss: BoundRoutine
    first: int
    end: int
    reporting: int
    arguments: int
    argument_places: Address


@record
class LogPosterior(Structure):
    """All that the density reads and writes.

    Attributes:
        size: The number of unknowns.
        varied: How many of them, from the first, are the machine's.
        centre: The coordinates at the position 0.
        root: The square matrix that maps a position to coordinates.
        priors: A `PriorTable` for each unknown.
        values: The values of the unknowns, and then the fixed numbers that the series read.
        places: The length of `values`.
        score: The derivative of the log-likelihood by each of those.
        series: The `SeriesTerms` of each series.
        series_count: The number of series.
        observations: The number of observations.
        y: Each observation.
        trials: The trials of each.
        weights: What turns each reading into a mean, but for the share that is reported.
        readings: A row of readings, and then a row of their derivatives by each varied unknown.
        loss_inputs: Room for what a loss takes.
        loss_results: Room for what it gives.
        batch: The `LaneBatch` that makes the run, or 0 if the system cannot run in lanes.
        setup: Maps the varied unknowns to the run's parameters and initial state.
        summing: Maps the run's state to the sums of `MeasuredSystem`.
        sums: Those sums, with a row for each time.
        term_starts: For each reading, where its terms begin; and last, where they all end.
        term_sums: For each term, its position in `sums`.
        term_weights: The weight of each term.
        python: A callback that fills `readings` by the full solver, where a lane cannot.
        impossible: The row of the observation that was last ruled out, or −1.
        impossible_mean: The mean that ruled it out.
    """

    size: int
    varied: int
    centre: Address
    root: Address
    priors: Address
    values: Address
    places: int
    score: Address
    series: Address
    series_count: int
    observations: int
    y: Address
    trials: Address
    weights: Address
    readings: Address
    loss_inputs: Address
    loss_results: Address
    batch: Address
    setup: BoundRoutine
    summing: BoundRoutine
    sums: Address
    term_starts: Address
    term_sums: Address
    term_weights: Address
    python: Address
    impossible: int
    impossible_mean: float


_prior_at = record_at(PriorTable)
_series_at = record_at(SeriesTerms)
_batch_at = record_at(LaneBatch)
_PRIOR_BYTES = sizeof(PriorTable)
_SERIES_BYTES = sizeof(SeriesTerms)


def _log_density(target: LogPosterior, position: Doubles, gradient: Doubles) -> float:
    """It is NaN wherever the run fails, or the density or its gradient is not finite."""
    size = target.size
    root = doubles(target.root)
    total = 0.0
    for i in range(size):
        w = doubles(target.centre)[i]
        for k in range(size):
            w += root[i * size + k] * position[k]
        prior = _prior_at(target.priors + i * _PRIOR_BYTES)
        doubles(target.values)[i], prior.dx_dw = _value_and_slope(prior, w)
        residual, slope = _prior_residual(prior, w)
        prior.gradient = -residual * slope
        total -= residual**2 / 2

    if not (target.batch and _read_in_lane(target)):
        call_entry(target.python)
    for place in range(target.places):
        doubles(target.score)[place] = 0.0
    for j in range(target.series_count):
        total += _log_likelihood(target, _series_at(target.series + j * _SERIES_BYTES))
        if math.isnan(total):
            break

    for k in range(size):
        gradient[k] = 0.0
        for i in range(size):
            prior = _prior_at(target.priors + i * _PRIOR_BYTES)
            gradient[k] += root[i * size + k] * (prior.gradient + doubles(target.score)[i] * prior.dx_dw)
        if not math.isfinite(gradient[k]):
            total = math.nan
    return total if math.isfinite(total) else math.nan


log_density = entry(_log_density)


@native
def _run(routine: BoundRoutine, t: float, inputs: Address, results: Address) -> None:
    call_routine(routine.code, t, inputs, routine.memory, results, routine.context)


@native
def _value_and_slope(prior: PriorTable, w: float) -> tuple[float, float]:
    """x and dx/dw, as `Prior.value` has them."""
    low, high = prior.low, prior.high
    if math.isfinite(high - low):
        share = 1 / (1 + math.exp(-w))
        return min(low + (high - low) * share, high), (high - low) * share * (1 - share)
    if math.isfinite(low):
        return low + math.exp(w), math.exp(w)
    if math.isfinite(high):
        return high - math.exp(-w), math.exp(-w)
    return w, 1.0


@native
def _prior_residual(prior: PriorTable, w: float) -> tuple[float, float]:
    """The `PriorResidual` and its slope, by Hermite's cubic between the two knots around w."""
    knots = doubles(prior.knots)
    residuals = doubles(prior.residuals)
    slopes = doubles(prior.slopes)
    left = 0
    right = prior.count - 1
    nearest = min(max(w, knots[left]), knots[right])
    while right - left > 1:
        middle = (left + right) // 2
        if knots[middle] <= nearest:
            left = middle
        else:
            right = middle

    width = knots[right] - knots[left]
    chord = (residuals[right] - residuals[left]) / width
    quadratic = (3 * chord - 2 * slopes[left] - slopes[right]) / width
    cubic = (slopes[left] + slopes[right] - 2 * chord) / width**2
    s = nearest - knots[left]
    residual = residuals[left] + s * (slopes[left] + s * (quadratic + s * cubic))
    slope = slopes[left] + s * (2 * quadratic + 3 * s * cubic)
    return residual + slope * (w - nearest), slope


@native
def _read_in_lane(target: LogPosterior) -> bool:
    """Make the run and fill the readings. It gives False if the run needs the full solver."""
    batch = _batch_at(target.batch)
    _run(target.setup, 0.0, target.values, batch.values)
    run_batch(batch)
    if integers(batch.steps)[0] < 0:
        return False

    summing = target.summing
    for i in range(batch.parameters):
        doubles(summing.memory)[i] = doubles(batch.values)[i]
    if summing.prepare:
        call_routine(summing.prepare, 0.0, batch.out, summing.memory, summing.fixed, summing.context)
    sums_at_a_time = target.series_count * (1 + target.varied)
    for j in range(batch.count):
        state = batch.out + 8 * j * batch.width
        _run(summing, doubles(batch.times)[j], state, target.sums + 8 * j * sums_at_a_time)

    starts = integers(target.term_starts)
    for k in range(1 + target.varied):
        sums = doubles_from(target.sums, k * target.series_count)
        readings = doubles_from(target.readings, k * target.observations)
        for i in range(target.observations):
            reading = 0.0
            for term in range(starts[i], starts[i + 1]):
                reading += doubles(target.term_weights)[term] * sums[integers(target.term_sums)[term]]
            readings[i] = reading
    return True


@native
def _log_likelihood(target: LogPosterior, series: SeriesTerms) -> float:
    """That of one series, or NaN. It adds its derivatives to the score."""
    values = doubles(target.values)
    score = doubles(target.score)
    readings = doubles(target.readings)
    places = integers(series.argument_places)
    inputs = doubles(target.loss_inputs)
    results = doubles(target.loss_results)
    for k in range(series.arguments):
        inputs[3 + k] = values[places[k]]

    total = 0.0
    for i in range(series.first, series.end):
        weight = doubles(target.weights)[i]
        factor = weight * values[series.reporting]
        mean = factor * readings[i]
        inputs[0] = doubles(target.y)[i]
        inputs[1] = doubles(target.trials)[i]
        inputs[2] = mean
        _run(series.loss, 0.0, target.loss_inputs, target.loss_results)
        if not math.isfinite(results[0]):
            target.impossible = i if math.isfinite(mean) else -1
            target.impossible_mean = mean
            return math.nan
        total += results[0]
        by_mean = results[1]
        for k in range(target.varied):
            score[k] += by_mean * factor * readings[(k + 1) * target.observations + i]
        score[series.reporting] += by_mean * weight * readings[i]
        for k in range(series.arguments):
            score[places[k]] += results[2 + k]
    return total
