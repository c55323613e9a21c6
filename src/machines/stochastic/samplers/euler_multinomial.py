"""Fixed Euler-multinomial steps, with gamma white noise on the rates.

Of n members with the exit rates r_i for each, Binomial(n, 1 − exp(−dt·Σr)) leave in a step, and are shared
out in proportion to the r_i. A flow without a source is Poisson. All rates are those at the step's start, and
the counts change at its end. Noise of the intensity σ multiplies a rate by G/dt, where G is gamma with the
mean dt and the variance σ²·dt. See Bretó, He, Ionides and King, "Time series analysis via mechanistic
models".
"""

import math

import numpy as np

from machines.native.functions import doubles, entry, integers, kernel, native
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
from machines.stochastic.samplers.cohorts import admit, age_cohorts, is_over, take_from_cohorts
from machines.stochastic.samplers.followers import (
    draws_after,
    follower_of,
    is_followed,
    make_draw,
    set_probabilities,
)
from machines.stochastic.samplers.polynomials import fill_continuous
from machines.stochastic.samplers.random import binomial, gamma, poisson
from machines.stochastic.samplers.recording import integrate_until, record_before
from machines.stochastic.samplers.state import COUPLED, KEEPS_WAIT, NOT_PLAIN, ROUNDING, Process
from machines.stochastic.samplers.waits import stage_at, stage_number

# A time within this share of a step of the step's end counts as its end.
SAME_INSTANT = 1e-6

# The working rows with a number for each flow.
_RATE = 0  # The routine's results: propensities, then each wait's speed/length, then the noises' intensities.
_EXPOSURE = 1  # dt times its rate for each member of its source; or its mean count, if it has no source.
_SOURCE = 2  # With OTHER_SOURCES, the entry of the one that it draws on.
# The working rows with a number for each state.
_EXIT_EXPOSURE = 3  # The sum of the exposures of the flows that leave it.
_POOL = 4  # Who can still be drawn.
_UNSHARED = 5  # The probability that earlier flows have not used, in units in which a flow uses its exposure.
ROWS = 6

# In `Steps.sources`: a flow has no source; or several, or one of which it does not take exactly 1.
NO_SOURCE = -1
OTHER_SOURCES = -2

# Below this intensity, the noise is lost in rounding.
_LEAST_NOISE = 1e-100


def _euler_multinomial(process: Process, step: Step, end: float) -> float:
    """Take the steps that end by `end`, unless the solver must restart because one changed its equations."""
    steps = process.steps
    jumps = process.jumps
    jumps.has_cut = False
    slack = SAME_INSTANT * steps.dt
    while process.until_pause > 0 and not (jumps.status or jumps.has_cut or process.waits.wanted):
        start = _step_time(process, steps.taken)
        stop = min(_step_time(process, steps.taken + 1), process.end)
        # A step that starts at `end` is left to the next call, so that it sees the events of that instant.
        if not steps.has_rates and start < end - slack:
            fill_continuous(process, step, process.t, doubles(process.x))
            _set_exposures(process, start, stop - start)
            set_probabilities(process, start)
            steps.has_rates = True
        if jumps.status:
            break
        if not steps.has_rates or stop > end + slack:
            record_before(process, step, end)
            process.t = end
            break
        process.t = end if stop > end - slack else stop
        if process.t > process.recording.due:
            record_before(process, step, process.t - slack)
            if process.recording.integrals:
                integrate_until(process, step, process.t)
        fill_continuous(process, step, process.t, doubles(process.x))
        _draw_flows(process)
        if process.waits.count:
            _let_waits_pass(process, stop - start)
        steps.taken += 1
        steps.has_rates = False
        process.until_pause -= 5 + 2 * process.rates.flows + process.waits.used
    return hand_back(process, step, jumps.has_cut != 0)


euler_multinomial = entry(
    _euler_multinomial,
    notice="wiredyn: compiling Euler-multinomial steps. This takes some seconds, and only happens once.",
)


@kernel
def _step_time(process: Process, number: int) -> float:
    """When a step starts. A rate may switch at t = 0.3, so 3 × 0.1 must give that and not a neighbour."""
    elapsed = number * process.steps.dt
    t = process.start + elapsed
    decimal = float(np.rint(t * 1e6)) / 1e6
    return decimal if abs(decimal - t) <= 5e-16 * max(abs(t), elapsed) else t


@kernel
def _set_exposures(process: Process, t: float, dt: float) -> None:
    """Compute the rates at the start of a step, with their noise."""
    x = doubles(process.x)
    rate = working_row(process, _RATE)
    exposure = working_row(process, _EXPOSURE)
    exit_exposure = working_row(process, _EXIT_EXPOSURE)
    sources = integers(process.steps.sources)
    noise = integers(process.steps.noise)
    evaluate(process.rates.routine, t, x, rate)
    for i in range(process.size):
        exit_exposure[i] = 0.0
    for flow in range(process.rates.flows):
        if not -ROUNDING <= rate[flow] < math.inf:
            report_bad_rate(process, flow)
        duration = dt if noise[flow] < 0 else _gamma_increment(process, flow, rate[noise[flow]], dt)
        mean = max(rate[flow], 0.0) * duration
        state = sources[flow]
        if state == NO_SOURCE:
            exposure[flow] = mean
            continue
        if state == OTHER_SOURCES:
            source, members = scarcest_source(process, flow, x)
            source = max(source, integers(process.changes.starts)[flow])  # None is found if all are NaN.
            working_row(process, _SOURCE)[flow] = source
            state = state_of(process, source)
        else:
            members = x[state]
        if members <= 0 and rate[flow] > ROUNDING and not process.jumps.status:
            report_drained(process, flow, state)
        exposure[flow] = mean / members if members > 0 else 0.0
        exit_exposure[state] += exposure[flow]
    for flow in range(process.rates.flows, process.rates.flows + process.waits.count):
        if not rate[flow] >= 0:
            report_bad_rate(process, flow)


@kernel
def _gamma_increment(process: Process, flow: int, sigma: float, dt: float) -> float:
    """The increment G of a flow's gamma process over a step."""
    if not 0 <= sigma < math.inf:
        report_bad_rate(process, flow)
        return dt
    return sigma**2 * gamma(process.stream, dt / sigma**2) if sigma > _LEAST_NOISE else dt


@kernel
def _leaving_over_exposure(h: float) -> float:
    """(1 − exp(−h))/h. The series is right to 13 digits, and much quicker than `expm1`."""
    if h < 0.125:
        tail = 1 / 120 - h * (1 / 720 - h * (1 / 5040 - h * (1 / 40320 - h * (1 / 362880))))
        return 1 - h * (1 / 2 - h * (1 / 6 - h * (1 / 24))) + h**4 * tail
    return (1 - math.exp(-h)) / h


@kernel
def _draw_flows(process: Process) -> None:
    """Draw and apply every flow with a rate. A multinomial draw is a binomial one for each flow in turn."""
    x = doubles(process.x)
    exposure = working_row(process, _EXPOSURE)
    exit_exposure = working_row(process, _EXIT_EXPOSURE)
    pool = working_row(process, _POOL)
    unshared = working_row(process, _UNSHARED)
    sources = integers(process.steps.sources)
    for i in range(process.size):
        pool[i] = x[i]
        unshared[i] = 1 / _leaving_over_exposure(exit_exposure[i])
    for flow in range(process.rates.flows):
        state = sources[flow]
        if not exposure[flow]:
            continue
        if state == NO_SOURCE:
            count = poisson(process.stream, exposure[flow])
        elif state == OTHER_SOURCES:
            count = _draw_from_other_sources(process, flow)
        else:
            count = binomial(process.stream, pool[state], _next_probability(unshared, state, exposure[flow]))
            pool[state] -= count
        _fire(process, flow, count)
        if is_followed(process, flow):
            _fire_followers(process, flow, count)


@native
def _fire_followers(process: Process, flow: int, count: float) -> None:
    """Let flows happen with the events of this one. Whom they take can no longer be drawn."""
    pool = working_row(process, _POOL)
    for draw in draws_after(process, flow, count):
        successes = make_draw(process, draw)
        if successes:
            follower = follower_of(process, draw)
            _fire(process, follower, successes)
            for e in entries(process, follower):
                state = state_of(process, e)
                pool[state] = min(pool[state], doubles(process.x)[state])


@kernel
def _next_probability(unshared: Doubles, state: int, exposure: float) -> float:
    """The probability that a member leaves by a flow, given that it has not left by the earlier ones."""
    probability = exposure / unshared[state]
    unshared[state] = max(unshared[state] - exposure, 1e-300)
    return probability


@native
def _draw_from_other_sources(process: Process, flow: int) -> float:
    """Draw a flow from its scarcest source. The count is cut if another of its sources has too few left."""
    pool = working_row(process, _POOL)
    source = int(working_row(process, _SOURCE)[flow])
    exposure = working_row(process, _EXPOSURE)[flow]
    probability = _next_probability(working_row(process, _UNSHARED), state_of(process, source), exposure)
    count = binomial(process.stream, whole_jumps_in(process, pool, source), probability)
    for e in entries(process, flow):
        if amount_of(process, e) < 0:
            count = min(count, whole_jumps_in(process, pool, e))
    for e in entries(process, flow):
        pool[state_of(process, e)] += count * min(amount_of(process, e), 0.0)
    return count


@kernel
def _fire(process: Process, flow: int, count: float) -> None:
    """Let a flow happen `count` times."""
    x = doubles(process.x)
    flags = integers(process.changes.flags)[flow]
    x[process.counts + flow] += count
    if flags & COUPLED and count:
        process.jumps.has_cut = True
    if flags & NOT_PLAIN:
        _change_states_and_stages(process, flow, count)
        return
    for e in entries(process, flow):
        x[state_of(process, e)] += count * amount_of(process, e)


@native
def _change_states_and_stages(process: Process, flow: int, count: float) -> None:
    waits = process.waits
    keeps_wait = integers(process.changes.flags)[flow] & KEEPS_WAIT
    for e in entries(process, flow):
        state = state_of(process, e)
        amount = count * amount_of(process, e)
        add(process, state, amount)
        number = stage_number(waits, state)
        if number < 0:
            continue
        stage = stage_at(waits, number)
        members = individuals(process, state, amount)
        if amount > 0 and not keeps_wait:
            stage.entering += members
        elif amount < 0 and stage.flow != flow:
            target = stage_number(waits, state_of(process, e + 1)) if keeps_wait else -1
            take_from_cohorts(waits, stage, process.stream, members, target)


@native
def _let_waits_pass(process: Process, dt: float) -> None:
    """Move on those whose waits end with this step, and start the waits of those who have entered."""
    waits = process.waits
    rate = working_row(process, _RATE)
    for number in range(waits.count):
        stage = stage_at(waits, number)
        _change_by_wait(process, stage.flow, age_cohorts(waits, stage, dt * rate[stage.flow]))
    # A wait that rounds to no steps is passed through at once, and so is a chain of such waits.
    for _ in range(waits.count):
        has_passed = False
        for number in range(waits.count):
            stage = stage_at(waits, number)
            count = stage.entering
            if count and is_over(1.0, process.steps.dt * rate[stage.flow]):
                stage.entering = 0.0
                _change_by_wait(process, stage.flow, count)
                has_passed = True
        if not has_passed:
            break
    for number in range(waits.count):
        stage = stage_at(waits, number)
        admit(waits, stage, 1.0, stage.entering)
        stage.entering = 0.0


@native
def _change_by_wait(process: Process, flow: int, count: float) -> None:
    if count:
        _fire(process, flow, count)
        if is_followed(process, flow):
            _fire_followers(process, flow, count)
