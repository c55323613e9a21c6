"""Many jumps at a time. The flows out of a state share out its members by one multinomial draw.

The rates for each member are those at the leap's predicted midpoint, and those who enter during the leap may
leave again in it, so means are right to second order. See Anderson, Ganguly and Kurtz, "Error analysis of
tau-leap simulation methods"; and for the length, Cao, Gillespie and Petzold, "Efficient step size selection
for the tau-leaping simulation method".
"""

import math
from typing import Any

import numpy as np

from machines.native.functions import call_routine, doubles, entry, inlined, integers, native
from machines.solvers.step import step_at
from machines.stochastic.samplers import waits as w
from machines.stochastic.samplers.changes import add, blame, hand_back, until_negative
from machines.stochastic.samplers.pieces import column_of, rise_and_slope
from machines.stochastic.samplers.propensities import ROUNDING
from machines.stochastic.samplers.random import binomial, poisson
from machines.stochastic.samplers.record import catch_up, fill_continuous
from machines.stochastic.samplers.state import BAD_RATE, COUPLED, DRAINED, MOVE, process_at

# The rows of `leaps`. For each state: whether a rate reads it, its midpoint, the rate at which each member
# leaves, who can still be drawn, the chance not yet shared out, and who has entered. For each flow: its
# propensity, and the entry of the source that it draws on.
IS_READ, MIDPOINT, EXIT, POOL, UNSHARED, ENTERED, PROPENSITY, SOURCE, ROWS = range(9)
# In a leap that is chosen, at most this share of a state's members leave, and this share of a wait passes.
_TURNOVER, _OF_A_WAIT = 0.2, 0.05


def _leap(at: int, step_address: int, end: float) -> float:
    process, step = process_at(at), step_at(step_address)
    record, jumps, x = process.record, process.jumps, doubles(process.x)
    jumps.has_cut = False
    while process.t < end and process.until_pause > 0 and not (jumps.status or jumps.has_cut):
        start = process.t
        catch_up(process, step, np.nextafter(start, math.inf))
        stop = _stop(
            process, step, min(end, doubles(record.times)[record.next]) if record.next < record.count else end
        )
        if jumps.status:
            break
        middle = (start + stop) / 2
        catch_up(process, step, middle)
        fill_continuous(record, step, stop, x)
        _let_waits_pass(process, step, start, middle)
        _predict_midpoint(process, step, stop)
        _draw(process, stop - start, True)
        _draw(process, stop - start, False)
        _admit(process, step, start, stop)
        _let_waits_pass(process, step, middle, stop)
        catch_up(process, step, stop)
        process.t = stop
        process.until_pause -= 10 + 10 * process.rates.flows + w.BINS * process.waits.count
    return hand_back(process, step, jumps.has_cut != 0)


leap = entry(_leap, "diid", "wiredyn: compiling leaps. This takes some seconds, and only happens once.")


@native
def _row(process: Any, which: int) -> Any:
    return doubles(process.leaps + 8 * which * (process.counts + process.rates.flows + process.rates.still))


@native
def _entries(process: Any, flow: int) -> Any:
    starts = integers(process.changes.starts)
    return range(starts[flow], starts[flow + 1])


@native
def _set_rates(process: Any, step: Any, x: Any, stop: float, is_real: bool) -> None:
    """The propensities at x, with factors averaged up to `stop`, and the rates at which members leave."""
    rates, changes = process.rates, process.changes
    a, exits, sources = _row(process, PROPENSITY), _row(process, EXIT), _row(process, SOURCE)
    call_routine(rates.routine, 0.0, x, rates.memory, a, rates.context)
    for i in range(process.size):
        exits[i] = 0.0
    for group in range(rates.groups):
        factor = a[rates.flows + group] if group < rates.still else _mean_factor(process, step, group, stop)
        for flow in range(integers(rates.starts)[group], integers(rates.starts)[group + 1]):
            if is_real and not -ROUNDING <= a[flow] * factor < math.inf:
                process.jumps.status, process.flow = BAD_RATE, -1
            a[flow], sources[flow], fewest = a[flow] * factor if a[flow] * factor > 0 else 0.0, -1, math.inf
            for e in _entries(process, flow):
                enough = x[integers(changes.states)[e]] / -doubles(changes.amounts)[e]
                if doubles(changes.amounts)[e] < 0 and enough < fewest:
                    sources[flow], fewest = e, enough
            if sources[flow] < 0:
                continue
            state = integers(changes.states)[int(sources[flow])]
            if is_real and fewest <= 0 and a[flow] > ROUNDING:
                process.jumps.status, process.flow, process.state = DRAINED, flow, state
            a[flow] = a[flow] / fewest if fewest > 0 else 0.0
            exits[state] += a[flow]


@native
def _mean_factor(process: Any, step: Any, group: int, stop: float) -> float:
    integral = column_of(step, integers(process.rates.integrals)[group - process.rates.still])
    low, high = rise_and_slope(integral, process.t - step.t)[0], rise_and_slope(integral, stop - step.t)[0]
    return float(max((high - low) / (stop - process.t), 0.0))


@native
def _individuals(process: Any, flow: int) -> float:
    """The flow's propensity. That of a flow with a source is stored for each member."""
    e, rate = int(_row(process, SOURCE)[flow]), _row(process, PROPENSITY)[flow]
    if e >= 0:
        rate *= doubles(process.x)[integers(process.changes.states)[e]] / -doubles(process.changes.amounts)[e]
    return float(rate)


@inlined
def _stop(process: Any, step: Any, limit: float) -> float:
    """Where the leap ends."""
    rates, t = process.rates, process.t
    _set_rates(process, step, doubles(process.x), limit, True)
    if process.dt:
        wanted = process.start + process.dt * (np.floor((t - process.start) / process.dt + 1e-9) + 1)
    else:
        wanted = t + max(_length(process, step, limit), 1e-12 * (process.end - process.start), 1e-15 * abs(t))
    stop = float(limit if wanted > limit - 1e-6 * (wanted - t) else wanted)
    for group in range(rates.still, rates.groups):
        negative = until_negative(process, step, group, stop)
        if negative < stop and _has_weight(process, group):
            process.t = negative
            blame(process, group)
            break
    return stop


@inlined
def _has_weight(process: Any, group: int) -> bool:
    rates, weights, total = process.rates, _row(process, PROPENSITY), 0.0
    call_routine(rates.routine, 0.0, doubles(process.x), rates.memory, weights, rates.context)
    for flow in range(integers(rates.starts)[group], integers(rates.starts)[group + 1]):
        total += weights[flow]
    return total > 0


@inlined
def _length(process: Any, step: Any, limit: float) -> float:
    """A leap in which no state that a rate reads is expected to change by more than the share `change`."""
    changes, x, length = process.changes, doubles(process.x), math.inf
    drift, variance = _row(process, POOL), _row(process, UNSHARED)
    for i in range(process.size):
        drift[i] = variance[i] = 0.0
    for flow in range(process.rates.flows):
        rate = _individuals(process, flow)
        for e in _entries(process, flow):
            state, amount = integers(changes.states)[e], doubles(changes.amounts)[e]
            drift[state] += amount * rate
            variance[state] += amount * amount * rate
    for i in range(process.size):
        if _row(process, IS_READ)[i]:
            share, one = process.change * abs(x[i]), 1 / (doubles(changes.members)[i] or 1.0)
            length = min(
                length, max(share, 0.1 * one) / abs(drift[i]), max(share, 0.5 * one) ** 2 / variance[i]
            )
            length = min(length, _TURNOVER / _row(process, EXIT)[i])
    for number in range(process.waits.count):
        stage = w.stage_at(process.waits, number)
        pace = (w.clock(stage, step, limit) - w.clock(stage, step, process.t)) / (limit - process.t)
        if stage.length > 1e-6 * (process.end - process.start) * pace > 0:
            length = min(length, _OF_A_WAIT * stage.length / pace)
    return length


@native
def _staying(exposure: float) -> float:
    """The mean chance of being left, over entry times spread evenly through an exposure."""
    return -math.expm1(-exposure) / exposure if exposure > 0 else 1.0


@inlined
def _predict_midpoint(process: Any, step: Any, stop: float) -> None:
    changes, x, middle, half = (
        process.changes,
        doubles(process.x),
        _row(process, MIDPOINT),
        (stop - process.t) / 2,
    )
    _set_rates(process, step, x, stop, False)
    for i in range(process.size):
        middle[i] = _row(process, ENTERED)[i] = x[i]
    for flow in range(process.rates.flows):
        source, mean = int(_row(process, SOURCE)[flow]), half * _individuals(process, flow)
        mean *= _staying(half * _row(process, EXIT)[integers(changes.states)[source]]) if source >= 0 else 1.0
        for e in _entries(process, flow):
            state, amount = integers(changes.states)[e], doubles(changes.amounts)[e]
            middle[state] += (
                mean * amount * (_staying(half * _row(process, EXIT)[state]) if amount > 0 else 1.0)
            )
    for i in range(process.size):
        middle[i] = max(middle[i], min(x[i], 1e-9 * x[i]))  # A rate for each member needs some.
    _set_rates(process, step, middle, stop, False)


@native
def _draw(process: Any, length: float, is_first: bool) -> None:
    """First among those there at the start, then among those who entered in that draw."""
    changes, stream = process.changes, process.stream
    pool, unshared, entered = _row(process, POOL), _row(process, UNSHARED), _row(process, ENTERED)
    for i in range(process.size):
        pool[i], unshared[i], entered[i] = entered[i], 1.0, 0.0
    for flow in range(process.rates.flows):
        source, rate = int(_row(process, SOURCE)[flow]), _row(process, PROPENSITY)[flow]
        if source < 0 or rate == 0:
            count = poisson(stream, rate * length) if is_first and rate else 0.0
        else:
            state = integers(changes.states)[source]
            total = _row(process, EXIT)[state]
            leaving = -math.expm1(-total * length) if is_first else 1 - _staying(total * length)
            chance = leaving * rate / total
            count = binomial(stream, _enough(process, source), chance / unshared[state])
            unshared[state] = max(unshared[state] - chance, 1e-300)
            for e in _entries(process, flow):
                count = min(count, _enough(process, e)) if doubles(changes.amounts)[e] < 0 else count
        if count:
            for e in _entries(process, flow):
                amount = count * doubles(changes.amounts)[e]
                (entered if amount > 0 else pool)[integers(changes.states)[e]] += amount
            _fire(process, flow, count, is_first)


@native
def _enough(process: Any, e: int) -> float:
    """For how many jumps a source's pool is enough."""
    pool, amount = (
        _row(process, POOL)[integers(process.changes.states)[e]],
        doubles(process.changes.amounts)[e],
    )
    return float(max(np.floor(pool / -amount + 1e-6), 0.0))


@native
def _fire(process: Any, flow: int, count: float, is_first: bool) -> None:
    changes, waits, kind = process.changes, process.waits, integers(process.changes.kinds)[flow]
    doubles(process.x)[process.counts + flow] += count
    process.jumps.has_cut |= kind & COUPLED
    for e in _entries(process, flow):
        state, amount = integers(changes.states)[e], count * doubles(changes.amounts)[e]
        add(process, state, amount)
        number = w.stage_of(waits, state)
        if number < 0:
            continue
        stage, members = w.stage_at(waits, number), np.rint(abs(amount) * doubles(changes.members)[state])
        if amount > 0 and not kind & MOVE:
            stage.new += members
        elif amount < 0 and stage.flow != flow:
            target = w.stage_of(waits, integers(changes.states)[e + 1]) if kind & MOVE else -1
            # Of those who entered in this leap, some came by a move and are in the bins already.
            entered = members + np.rint(_row(process, POOL)[state] * doubles(changes.members)[state])
            new = 0.0 if is_first else w.among(process.stream, members, stage.new, entered)
            stage.new -= new
            if target >= 0:
                w.stage_at(waits, target).new += new
            w.draw_from_bins(waits, number, process.stream, members - new, target)


@native
def _reading(process: Any, stage: Any, step: Any, t: float) -> float:
    """A stage's clock, in bins since the run began."""
    return float(
        (w.clock(stage, step, t) - (process.start if stage.clock < 0 else 0.0)) * w.BINS / stage.length
    )


@native
def _admit(process: Any, step: Any, start: float, stop: float) -> None:
    """Those who have entered stages between these times are due one wait later."""
    for number in range(process.waits.count):
        stage = w.stage_at(process.waits, number)
        low, high = _reading(process, stage, step, start), _reading(process, stage, step, stop)
        w.spread(process.waits, stage, process.stream, stage.new, low + w.BINS, high + w.BINS)
        stage.new = 0.0


@native
def _let_waits_pass(process: Any, step: Any, start: float, stop: float) -> None:
    for number in range(process.waits.count):
        stage = w.stage_at(process.waits, number)
        gone = w.release(process.waits, stage, process.stream, _reading(process, stage, step, stop))
        if gone:
            _fire(process, stage.flow, gone, True)
    _admit(process, step, start, stop)
