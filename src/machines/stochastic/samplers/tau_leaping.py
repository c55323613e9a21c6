"""Tau-leaping: many jumps at a time. The flows out of a state share out its members by one multinomial draw.

The rates for each member are those at the leap's predicted midpoint, and those who enter during the leap may
leave again in it, so means are right to second order. See Anderson, Ganguly and Kurtz, "Error analysis of
tau-leap simulation methods"; and for the length, Cao, Gillespie and Petzold, "Efficient step size selection
for the tau-leaping simulation method".
"""

import math

import numpy as np

from machines.native.functions import doubles, entry, inlined, integers, native
from machines.native.records import Doubles
from machines.solvers.step import Step
from machines.stochastic.samplers.changes import (
    add,
    amount_of,
    entries,
    evaluate,
    hand_back,
    individuals,
    report_bad_rate,
    report_drained,
    scarcest_source,
    state_of,
    whole_jumps_in,
    working_row,
)
from machines.stochastic.samplers.followers import (
    draws_after,
    follower_of,
    is_followed,
    make_draw,
    set_probabilities,
)
from machines.stochastic.samplers.polynomials import (
    factor_integral,
    fill_continuous,
    rise_and_slope,
    when_factor_turns_negative,
)
from machines.stochastic.samplers.random import binomial, poisson
from machines.stochastic.samplers.recording import record_before
from machines.stochastic.samplers.state import COUPLED, KEEPS_WAIT, ROUNDING, Process
from machines.stochastic.samplers.waits import (
    BINS_IN_A_WAIT,
    clock_reading,
    marked_among,
    reading_in_bins,
    release,
    spread,
    stage_at,
    stage_number,
    take_from_bins,
)

# The working rows with a number for each state.
IS_READ = 0  # Whether any rate reads it.
_MIDPOINT = 1  # Its predicted value in the middle of the leap.
_EXIT_RATE = 2  # The rate at which each member leaves.
_POOL = 3  # Who can still be drawn.
_UNSHARED = 4  # The probability that earlier flows have not used.
_ENTERED = 5  # Who has entered in the first draw.
_DRIFT = 6  # The mean of its change in a unit of time.
_VARIANCE = 7  # The variance of that change.
# The working rows with a number for each flow.
_RATE = 8  # Its rate for each member of its source, or its whole propensity if it has no source.
_SOURCE = 9  # The entry of the source that it draws on, or −1.
ROWS = 10

# In a chosen leap, at most this share of a state's members leave, and at most this share of a wait passes.
_MOST_TURNOVER = 0.2
_MOST_OF_A_WAIT = 0.05
# A wait shorter than this share of the span does not shorten the leaps.
_NEGLIGIBLE_WAIT = 1e-6


def _tau_leaping(process: Process, step: Step, end: float) -> float:
    """Leap until `end`, or until the solver must restart because a leap has changed its equations."""
    recording = process.recording
    jumps = process.jumps
    jumps.has_cut = False
    while process.t < end and process.until_pause > 0 and not (jumps.status or jumps.has_cut):
        start = process.t
        record_before(process, step, np.nextafter(start, math.inf))
        limit = (
            min(end, doubles(recording.times)[recording.next]) if recording.next < recording.count else end
        )
        stop = _end_of_leap(process, step, limit)
        if jumps.status:
            break
        middle = (start + stop) / 2
        record_before(process, step, middle)
        fill_continuous(process, step, stop, doubles(process.x))
        set_probabilities(process, middle)
        _let_waits_pass(process, step, start, middle)
        _set_rates_at_midpoint(process, step, stop)
        _draw(process, stop - start, True)
        _draw(process, stop - start, False)
        _admit(process, step, start, stop)
        _let_waits_pass(process, step, middle, stop)
        record_before(process, step, stop)
        process.t = stop
        process.steps.taken += 1
        process.until_pause -= 10 + 10 * process.rates.flows + BINS_IN_A_WAIT * process.waits.count
    return hand_back(process, step, jumps.has_cut != 0)


tau_leaping = entry(
    _tau_leaping, notice="wiredyn: compiling tau-leaping. This takes some seconds, and only happens once."
)


@native
def _set_rates(process: Process, step: Step, x: Doubles, stop: float, reports_faults: bool) -> None:
    """Fill the rows of rates, sources and exit rates for the states x, with factors averaged up to `stop`."""
    rates = process.rates
    rate = working_row(process, _RATE)
    exit_rate = working_row(process, _EXIT_RATE)
    # This writes each flow's weight, and then the steady groups' factors.
    evaluate(rates.routine, 0.0, x, rate)
    for i in range(process.size):
        exit_rate[i] = 0.0
    for group in range(rates.groups):
        factor = (
            rate[rates.flows + group] if group < rates.steady else _mean_factor(process, step, group, stop)
        )
        for flow in range(integers(rates.starts)[group], integers(rates.starts)[group + 1]):
            propensity = rate[flow] * factor
            if reports_faults and not -ROUNDING <= propensity < math.inf:
                report_bad_rate(process, -1)
            rate[flow] = propensity if propensity > 0 else 0.0
            source, enough = scarcest_source(process, flow, x)
            working_row(process, _SOURCE)[flow] = source
            if source < 0:
                continue
            if reports_faults and enough <= 0 and rate[flow] > ROUNDING:
                report_drained(process, flow, state_of(process, source))
            rate[flow] = rate[flow] / enough if enough > 0 else 0.0
            exit_rate[state_of(process, source)] += rate[flow]


@native
def _mean_factor(process: Process, step: Step, group: int, stop: float) -> float:
    integral = factor_integral(process, step, group)
    rise = rise_and_slope(integral, stop - step.t)[0] - rise_and_slope(integral, process.t - step.t)[0]
    return max(rise / (stop - process.t), 0.0)


@native
def _propensity(process: Process, flow: int) -> float:
    source = int(working_row(process, _SOURCE)[flow])
    rate = working_row(process, _RATE)[flow]
    if source >= 0:
        rate *= doubles(process.x)[state_of(process, source)] / -amount_of(process, source)
    return rate


@inlined
def _end_of_leap(process: Process, step: Step, limit: float) -> float:
    rates = process.rates
    t = process.t
    dt = process.steps.dt
    _set_rates(process, step, doubles(process.x), limit, True)
    if dt:
        wanted = process.start + dt * (np.floor((t - process.start) / dt + 1e-9) + 1)
    else:
        shortest = max(1e-12 * (process.end - process.start), 1e-15 * abs(t))
        wanted = t + max(_chosen_length(process, step, limit), shortest)
    # No sliver is left before the limit.
    stop = float(limit if wanted > limit - 1e-6 * (wanted - t) else wanted)
    for group in range(rates.steady, rates.groups):
        negative_from = when_factor_turns_negative(process, step, group, stop)
        if negative_from < stop and _has_weight(process, group):
            process.t = negative_from
            report_bad_rate(process, integers(rates.starts)[group])
            break
    return stop


@inlined
def _has_weight(process: Process, group: int) -> bool:
    rates = process.rates
    weights = working_row(process, _RATE)
    evaluate(rates.routine, 0.0, doubles(process.x), weights)
    total = 0.0
    for flow in range(integers(rates.starts)[group], integers(rates.starts)[group + 1]):
        total += weights[flow]
    return total > 0


@inlined
def _chosen_length(process: Process, step: Step, limit: float) -> float:
    """The longest leap in which no state that a rate reads should change by more than the tolerance."""
    x = doubles(process.x)
    drift = working_row(process, _DRIFT)
    variance = working_row(process, _VARIANCE)
    for i in range(process.size):
        drift[i] = 0.0
        variance[i] = 0.0
    for flow in range(process.rates.flows):
        propensity = _propensity(process, flow)
        for e in entries(process, flow):
            amount = amount_of(process, e)
            drift[state_of(process, e)] += amount * propensity
            variance[state_of(process, e)] += amount * amount * propensity
    length = math.inf
    for i in range(process.size):
        if working_row(process, IS_READ)[i]:
            allowed = process.steps.tolerance * abs(x[i])
            # A state with few members may always change by a part of one individual.
            one = 1 / (doubles(process.changes.members)[i] or 1.0)
            length = min(length, max(allowed, 0.1 * one) / abs(drift[i]))
            length = min(length, max(allowed, 0.5 * one) ** 2 / variance[i])
            length = min(length, _MOST_TURNOVER / working_row(process, _EXIT_RATE)[i])
    for number in range(process.waits.count):
        stage = stage_at(process.waits, number)
        gain = clock_reading(stage, step, limit) - clock_reading(stage, step, process.t)
        speed = gain / (limit - process.t)
        if stage.length > _NEGLIGIBLE_WAIT * (process.end - process.start) * speed > 0:
            length = min(length, _MOST_OF_A_WAIT * stage.length / speed)
    return length


@native
def _mean_survival(exposure: float) -> float:
    """The probability of not having left, averaged over entry times spread evenly through an exposure."""
    return -math.expm1(-exposure) / exposure if exposure > 0 else 1.0


@inlined
def _set_rates_at_midpoint(process: Process, step: Step, stop: float) -> None:
    x = doubles(process.x)
    midpoint = working_row(process, _MIDPOINT)
    exit_rate = working_row(process, _EXIT_RATE)
    half = (stop - process.t) / 2
    _set_rates(process, step, x, stop, False)
    for i in range(process.size):
        midpoint[i] = x[i]
    for flow in range(process.rates.flows):
        source = int(working_row(process, _SOURCE)[flow])
        mean = half * _propensity(process, flow)
        if source >= 0:
            mean *= _mean_survival(half * exit_rate[state_of(process, source)])
        for e in entries(process, flow):
            state = state_of(process, e)
            amount = amount_of(process, e)
            staying = _mean_survival(half * exit_rate[state]) if amount > 0 else 1.0
            midpoint[state] += mean * amount * staying
    for i in range(process.size):
        # A rate for each member cannot be found from a state that is empty.
        midpoint[i] = max(midpoint[i], min(x[i], 1e-9 * x[i]))
    _set_rates(process, step, midpoint, stop, False)


@native
def _draw(process: Process, length: float, is_first: bool) -> None:
    """Draw every flow: first among those there at the start, then among those who entered in that draw."""
    pool = working_row(process, _POOL)
    entered = working_row(process, _ENTERED)
    for i in range(process.size):
        pool[i] = doubles(process.x)[i] if is_first else entered[i]
        working_row(process, _UNSHARED)[i] = 1.0
        entered[i] = 0.0
    for flow in range(process.rates.flows):
        count = _count_of(process, flow, length, is_first)
        if count:
            for e in entries(process, flow):
                amount = count * amount_of(process, e)
                (entered if amount > 0 else pool)[state_of(process, e)] += amount
            _fire(process, flow, count, is_first)
            if is_followed(process, flow):
                _fire_followers(process, flow, count)


@native
def _fire_followers(process: Process, flow: int, count: float) -> None:
    """Let flows happen with the events of this one. Whom they take can no longer be drawn."""
    x = doubles(process.x)
    pool = working_row(process, _POOL)
    entered = working_row(process, _ENTERED)
    for draw in draws_after(process, flow, count):
        successes = make_draw(process, draw)
        if successes:
            follower = follower_of(process, draw)
            _fire(process, follower, successes, True)
            for e in entries(process, follower):
                state = state_of(process, e)
                pool[state] = min(pool[state], x[state])
                arrivals = max(successes * amount_of(process, e), 0.0)
                entered[state] = min(entered[state] + arrivals, x[state] - pool[state])


@inlined
def _count_of(process: Process, flow: int, length: float, is_first: bool) -> float:
    """How often a flow happens in one draw. A multinomial draw is a binomial one for each flow in turn."""
    source = int(working_row(process, _SOURCE)[flow])
    rate = working_row(process, _RATE)[flow]
    if source < 0 or rate == 0:
        return poisson(process.stream, rate * length) if is_first and rate else 0.0
    pool = working_row(process, _POOL)
    unshared = working_row(process, _UNSHARED)
    state = state_of(process, source)
    exit_rate = working_row(process, _EXIT_RATE)[state]
    leaving = -math.expm1(-exit_rate * length) if is_first else 1 - _mean_survival(exit_rate * length)
    probability = leaving * rate / exit_rate
    count = binomial(process.stream, whole_jumps_in(process, pool, source), probability / unshared[state])
    unshared[state] = max(unshared[state] - probability, 1e-300)
    for e in entries(process, flow):
        if amount_of(process, e) < 0:
            count = min(count, whole_jumps_in(process, pool, e))
    return count


@native
def _fire(process: Process, flow: int, count: float, is_first: bool) -> None:
    """Let a flow happen `count` times."""
    waits = process.waits
    flags = integers(process.changes.flags)[flow]
    doubles(process.x)[process.counts + flow] += count
    if flags & COUPLED:
        process.jumps.has_cut = True
    for e in entries(process, flow):
        state = state_of(process, e)
        amount = count * amount_of(process, e)
        add(process, state, amount)
        number = stage_number(waits, state)
        if number < 0:
            continue
        stage = stage_at(waits, number)
        members = individuals(process, state, amount)
        if amount > 0 and not flags & KEEPS_WAIT:
            stage.entering += members
        elif amount < 0 and stage.flow != flow:
            target = stage_number(waits, state_of(process, e + 1)) if flags & KEEPS_WAIT else -1
            # Of those who entered in this leap, some came from another stage and are in the bins already.
            entered = members + individuals(process, state, working_row(process, _POOL)[state])
            unbinned = 0.0 if is_first else marked_among(process.stream, members, stage.entering, entered)
            stage.entering -= unbinned
            if target >= 0:
                stage_at(waits, target).entering += unbinned
            take_from_bins(waits, stage, process.stream, members - unbinned, target)


@native
def _admit(process: Process, step: Step, start: float, stop: float) -> None:
    """Put in the bins those who have entered stages between these times. They are due one wait later."""
    for number in range(process.waits.count):
        stage = stage_at(process.waits, number)
        low = reading_in_bins(stage, step, start) + BINS_IN_A_WAIT
        high = reading_in_bins(stage, step, stop) + BINS_IN_A_WAIT
        spread(process.waits, stage, process.stream, stage.entering, low, high)
        stage.entering = 0.0


@native
def _let_waits_pass(process: Process, step: Step, start: float, stop: float) -> None:
    for number in range(process.waits.count):
        stage = stage_at(process.waits, number)
        gone = release(process.waits, stage, process.stream, reading_in_bins(stage, step, stop))
        if gone:
            _fire(process, stage.flow, gone, True)
            if is_followed(process, stage.flow):
                _fire_followers(process, stage.flow, gone)
    _admit(process, step, start, stop)
