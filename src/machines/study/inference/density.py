"""The log posterior and its gradient, in machine code, so that a step of the sampler never waits for Python.

The sampler's position q gives the unbounded coordinates w = centre + root·q, and those give the values x.
A run gives the readings with their derivatives, and each observation adds its log-likelihood.
"""

import math
from ctypes import Structure
from typing import Any

import numpy as np

from machines.batch.driver import LaneBatch, run_batch
from machines.native.functions import call_entry, call_routine, doubles, entry, integers, native, record_at
from machines.native.view import fields
from machines.study.search.priors import KNOTS


class Routine(Structure):
    """One of a `Workspace`. If there is a `prepare`, it computes `fixed` from the parameters alone."""

    _fields_ = fields("code memory context prepare fixed", "")


class Unknown(Structure):
    """`score` has the prior's knots, values and slopes. The rest is worked out: dx/dw, and two derivatives
    of the log density, that of the prior by w and that of the likelihood by x.
    """

    _fields_ = fields("score", "low high stretch by_w by_x")


class Datum(Structure):
    """`share` and `noise` are places among the values, which go on with the numbers that are fixed.

    `term` maps (y, mean, noise, trials) to the log-likelihood, and its derivatives by the mean and the noise.
    The reading is the sum `quantity` at the time `until`, less that at `since`.
    """

    _fields_ = [("term", Routine), *fields("share noise quantity until since", "y trials weight")]


class Target(Structure):
    """The first `varied` values are the machine's. `readings` has a row of `count`, then one for each.

    With a `batch`, `setting` sets it going and `summing` turns its states into rows of `sums`. Otherwise,
    and where a lane fails, `python` fills the readings. `impossible` is the datum last ruled out, or −1.
    """

    _fields_ = (
        ("setting", Routine),
        ("summing", Routine),
        *fields(
            "size varied unknowns centre root values data count readings batch sums quantities python "
            "scratch impossible",
            "impossible_mean",
        ),
    )


_target_at, _unknown_at, _datum_at, _batch_at = map(record_at, (Target, Unknown, Datum, LaneBatch))
_UNKNOWN, _DATUM = (np.dtype(kind).itemsize for kind in (Unknown, Datum))


def _log_density(at: int, position: int, gradient: int) -> float:
    target = _target_at(at)
    n, q, root, out = target.size, doubles(position), doubles(target.root), doubles(gradient)
    total = 0.0
    for i in range(n):
        w = doubles(target.centre)[i]
        for k in range(n):
            w += root[i * n + k] * q[k]
        unknown = _unknown(target, i)
        doubles(target.values)[i], unknown.stretch = _value(unknown, w)
        score, slope = _score(unknown, w)
        total, unknown.by_w, unknown.by_x = total - score**2 / 2, -score * slope, 0.0
    if not (target.batch and _read_in_lane(target)):
        call_entry(target.python, at, 0, 0)
    total += _log_likelihood(target)
    for k in range(n):
        out[k] = 0.0
        for i in range(n):
            unknown = _unknown(target, i)
            out[k] += root[i * n + k] * (unknown.by_w + unknown.by_x * unknown.stretch)
        total += 0 * out[k]
    return total if math.isfinite(total) else math.nan


log_density = entry(_log_density, "diii")


@native
def _unknown(target: Any, i: int) -> Any:
    return _unknown_at(target.unknowns + i * _UNKNOWN)


@native
def _run(routine: Any, t: float, arguments: int, results: int) -> None:
    call_routine(routine.code, t, arguments, routine.memory, results, routine.context)


@native
def _value(unknown: Any, w: float) -> tuple[float, float]:
    """x and dx/dw, as `Prior.value` has them."""
    low, high = unknown.low, unknown.high
    if math.isfinite(high - low):
        share = 1 / (1 + math.exp(-w))
        return min(low + (high - low) * share, high), (high - low) * share * (1 - share)
    if math.isfinite(low):
        return low + math.exp(w), math.exp(w)
    return (high - math.exp(-w), math.exp(-w)) if math.isfinite(high) else (w, 1.0)


@native
def _score(unknown: Any, w: float) -> tuple[float, float]:
    """The prior's `Score` and its slope, from the cubic between two knots."""
    knots, values, slopes = (
        doubles(unknown.score),
        doubles(unknown.score + 8 * KNOTS),
        doubles(unknown.score + 16 * KNOTS),
    )
    near, i, j = min(max(w, knots[0]), knots[KNOTS - 1]), 0, KNOTS - 1
    while j - i > 1:
        middle = (i + j) // 2
        i, j = (middle, j) if knots[middle] <= near else (i, middle)
    h, s = knots[j] - knots[i], near - knots[i]
    chord = (values[j] - values[i]) / h
    second, third = (3 * chord - 2 * slopes[i] - slopes[j]) / h, (slopes[i] + slopes[j] - 2 * chord) / h**2
    slope = slopes[i] + s * (2 * second + 3 * s * third)
    return values[i] + s * (slopes[i] + s * (second + s * third)) + slope * (w - near), slope


@native
def _read_in_lane(target: Any) -> bool:
    batch, width = _batch_at(target.batch), target.quantities * (1 + target.varied)
    _run(target.setting, 0.0, target.values, batch.values)
    run_batch(batch)
    if integers(batch.steps)[0] < 0:
        return False
    summing = target.summing
    for i in range(batch.parameters):
        doubles(summing.memory)[i] = doubles(batch.values)[i]
    if summing.prepare:
        call_routine(summing.prepare, 0.0, batch.out, summing.memory, summing.fixed, summing.context)
    for j in range(batch.count):
        _run(summing, doubles(batch.times)[j], batch.out + 8 * j * batch.width, target.sums + 8 * j * width)
    for i in range(target.count):
        datum = _datum_at(target.data + i * _DATUM)
        for k in range(1 + target.varied):
            sums = doubles(target.sums + 8 * (k * target.quantities + datum.quantity))
            before = sums[datum.since * width] if datum.since >= 0 else 0.0
            doubles(target.readings)[k * target.count + i] = sums[datum.until * width] - before
    return True


@native
def _log_likelihood(target: Any) -> float:
    """It also adds its derivatives to each unknown's `by_x`."""
    x, readings, total = doubles(target.values), doubles(target.readings), 0.0
    given, found = doubles(target.scratch), doubles(target.scratch + 32)
    for i in range(target.count):
        datum = _datum_at(target.data + i * _DATUM)
        factor = datum.weight * x[datum.share]
        given[0], given[1], given[2], given[3] = datum.y, factor * readings[i], x[datum.noise], datum.trials
        _run(datum.term, 0.0, target.scratch, target.scratch + 32)
        if not math.isfinite(found[0]):
            target.impossible, target.impossible_mean = i if math.isfinite(given[1]) else -1, given[1]
            return math.nan
        total += found[0]
        for k in range(target.varied):
            _unknown(target, k).by_x += found[1] * factor * readings[(k + 1) * target.count + i]
        if datum.share < target.size:
            _unknown(target, datum.share).by_x += found[1] * datum.weight * readings[i]
        if datum.noise < target.size:
            _unknown(target, datum.noise).by_x += found[2]
    return total
