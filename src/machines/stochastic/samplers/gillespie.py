"""One jump at a time: Gillespie's direct method, with the hazard integrated where it changes between jumps.

See Gillespie, "Exact stochastic simulation of coupled chemical reactions", and Anderson, "A modified next
reaction method for simulating chemical systems with time dependent propensities and delays".
"""

import math

from machines.compile.lookup import view_at
from machines.native.functions import call_routine, doubles, doubles_from, entry, inlined, integers, native
from machines.solvers.step import Step, coefficients
from machines.stochastic.samplers.changes import (
    add,
    amount_of,
    entries,
    evaluate,
    hand_back,
    individuals,
    report_bad_rate,
    report_drained,
    state_of,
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
    solve_for_rise,
    when_factor_turns_negative,
)
from machines.stochastic.samplers.propensities import flow_at, mark_readers, total_weight, update_cells
from machines.stochastic.samplers.random import exponential, uniform
from machines.stochastic.samplers.recording import record_before
from machines.stochastic.samplers.state import COUPLED, KEEPS_WAIT, NOT_PLAIN, ROUNDING, Process
from machines.stochastic.samplers.waits import (
    clock_reading,
    pop,
    push,
    reserve,
    schedule,
    soonest_stage,
    stage_at,
    stage_number,
)

# What the routine `whole_jump` writes after the next states: the flow that it chose, the total propensity,
# and a number that is below 0 if a rate is bad or a state is drained.
CHOSEN, TOTAL, LEAST, JUMP_RESULTS = range(4)


def _gillespie(process: Process, step: Step, end: float) -> float:
    """Jump until `end`, or until the solver must restart because a jump has changed its equations."""
    rates = process.rates
    waits = process.waits
    jumps = process.jumps
    jumps.has_cut = False
    steady_total = _update_weights(process)
    end, negative_group = _until_a_factor_is_negative(process, step, end)
    for number in range(waits.count):
        schedule(waits, number, step, process.t, end)

    while not jumps.status and process.until_pause > 0:
        wait_ends = doubles(waits.soonest)[1]
        if rates.whole_jump and process.recording.due > process.t:
            _whole_jumps(process, min(wait_ends, end, process.recording.due))
            steady_total = _update_weights(process)
            if jumps.status:
                break
        t = _time_of_next_jump(process, step, steady_total, min(wait_ends, end))
        if t > end and wait_ends > end:
            process.t = end
            break
        process.t = min(t, wait_ends)
        if process.t > process.recording.due:
            record_before(process, step, process.t)
        flow = _choose_flow(process, step) if t <= wait_ends else soonest_stage(waits).flow
        if flow < 0:
            continue
        if is_followed(process, flow):
            _fire_with_followers(process, step, flow, end)
        else:
            _fire(process, step, flow, end)
        steady_total = _update_weights(process)
        if jumps.has_cut:
            return hand_back(process, step, True)

    record_before(process, step, process.t)
    if negative_group >= 0 and process.t == end and total_weight(rates, negative_group) > 0:
        report_bad_rate(process, integers(rates.starts)[negative_group])
    return hand_back(process, step, False)


gillespie = entry(
    _gillespie,
    notice="wiredyn: compiling Gillespie's algorithm. This takes some seconds, and only happens once.",
)


@inlined
def _until_a_factor_is_negative(process: Process, step: Step, end: float) -> tuple[float, int]:
    """How far the propensities stay at or above 0, and the group that then turns negative, or −1."""
    negative_group = -1
    for group in range(process.rates.steady, process.rates.groups):
        if total_weight(process.rates, group) > 0:
            t = when_factor_turns_negative(process, step, group, end)
            if t < end:
                end = t
                negative_group = group
    return end, negative_group


@native
def _update_weights(process: Process) -> float:
    """Bring the weights up to date, and return the total propensity of the steady groups."""
    rates = process.rates
    process.until_pause -= 1
    if rates.cells.count:
        process.until_pause -= update_cells(rates, process.x)
    else:
        sums = doubles(rates.sums)
        evaluate(rates.routine, 0.0, doubles(process.x), sums)
        rates.is_bad = not sums[rates.flows + rates.steady] >= -ROUNDING
    total = total_weight(rates, 0)  # The first group's factor is 1.
    for group in range(1, rates.steady):
        total += total_weight(rates, group) * doubles(rates.factors)[group]
    if rates.is_bad or not total < math.inf:
        report_bad_rate(process, -1)
    return total


@native
def _whole_jumps(process: Process, limit: float) -> None:
    """The direct method for a small model with steady rates, while the next jump comes by `limit`.

    One routine weighs the flows, chooses one and gives the next states, with no branch for the processor to
    mispredict. This loop takes the same random numbers as the general one, and leaves it any faulty jump.
    """
    rates = process.rates
    stream = process.stream
    size = process.size
    x = doubles(process.x)
    counts = doubles_from(process.x, process.counts)
    # Local variables can stay in registers across the call, and the record's fields cannot.
    code = rates.whole_jump
    memory = rates.routine.memory
    context = rates.routine.context
    t = process.t
    hazard = process.hazard
    choice = process.choice
    until_pause = process.until_pause
    now = doubles(rates.trials)
    following = doubles_from(rates.trials, size + JUMP_RESULTS)
    for i in range(size):
        now[i] = x[i]
    while until_pause > 1:
        call_routine(code, choice, now, memory, following, context)
        total = following[size + TOTAL]
        later = t + hazard / total
        if not (following[size + LEAST] >= -ROUNDING and 0 < total < math.inf and later <= limit):
            break
        counts[int(following[size + CHOSEN])] += 1
        t = later
        now, following = following, now
        until_pause -= 1
        hazard = exponential(stream)
        choice = uniform(stream)
    for i in range(size):
        x[i] = now[i]
    process.t = t
    process.hazard = hazard
    process.choice = choice
    process.until_pause = until_pause


@inlined
def _time_of_next_jump(process: Process, step: Step, steady_total: float, limit: float) -> float:
    """When the hazard is used up. If that is after `limit`: infinity, and the hazard keeps what is left."""
    if process.rates.groups > process.rates.steady:
        return _time_of_next_varying_jump(process, step, steady_total, limit)
    t = process.t + process.hazard / steady_total
    if steady_total > 0 and t <= limit:
        return t
    process.hazard = max(process.hazard - steady_total * (limit - process.t), 0.0)
    return math.inf


@native
def _time_of_next_varying_jump(process: Process, step: Step, steady_total: float, limit: float) -> float:
    """The same, where the integral of the total propensity is a polynomial along the solver's step."""
    rates = process.rates
    powers = view_at(step.dense).powers
    total = doubles(rates.scratch)
    for power in range(1, powers):
        total[power] = steady_total if power == 1 else 0.0
        of_states = coefficients(step, power)
        for k in range(rates.groups - rates.steady):
            total[power] += total_weight(rates, rates.steady + k) * of_states[integers(rates.integrals)[k]]
    process.until_pause -= rates.groups
    integral = (rates.scratch, 1, powers)
    low = process.t - step.t
    high = limit - step.t
    needed = rise_and_slope(integral, low)[0] + process.hazard
    left = needed - rise_and_slope(integral, high)[0]
    if left >= 0:
        process.hazard = left
        return math.inf
    return min(max(step.t + solve_for_rise(integral, needed, low, high), process.t), limit)


@inlined
def _choose_flow(process: Process, step: Step) -> int:
    """The flow that happens now; or −1 if, by the solver's error, the hazard rose where none has a rate."""
    choice = process.choice
    process.hazard = exponential(process.stream)
    process.choice = uniform(process.stream)
    group = _choose_group(process, step) if process.rates.groups > 1 else 0
    return flow_at(process.rates, group, choice) if group >= 0 else -1


@native
def _choose_group(process: Process, step: Step) -> int:
    rates = process.rates
    running_sums = doubles(rates.scratch)
    total = 0.0
    for group in range(rates.groups):
        if group < rates.steady:
            factor = doubles(rates.factors)[group]
        else:
            factor = rise_and_slope(factor_integral(process, step, group), process.t - step.t)[1]
        total += total_weight(rates, group) * max(factor, 0.0)
        running_sums[group] = total
    point = uniform(process.stream) * total
    chosen = -1
    for group in range(rates.groups - 1, -1, -1):
        chosen = group if running_sums[group] > point else chosen
    return chosen


@native
def _fire_with_followers(process: Process, step: Step, flow: int, end: float) -> None:
    fill_continuous(process, step, process.t, doubles(process.x))
    set_probabilities(process, process.t)
    _fire(process, step, flow, end)
    for draw in draws_after(process, flow, 1.0):
        if make_draw(process, draw) and not process.waits.wanted:
            _fire(process, step, follower_of(process, draw), end)


@inlined
def _fire(process: Process, step: Step, flow: int, end: float) -> None:
    """Let a flow happen once."""
    x = doubles(process.x)
    flags = integers(process.changes.flags)[flow]
    x[process.counts + flow] += 1
    if flags & COUPLED and not process.jumps.has_cut:
        fill_continuous(process, step, process.t, x)
        process.jumps.has_cut = True
    if flags & NOT_PLAIN:
        _change_states_and_stages(process, step, flow, end)
    else:
        for e in entries(process, flow):
            state = state_of(process, e)
            x[state] += amount_of(process, e)
            if x[state] < 0:
                report_drained(process, flow, state)
    if process.rates.cells.count:
        for e in entries(process, flow):
            mark_readers(process.rates, state_of(process, e))


@native
def _change_states_and_stages(process: Process, step: Step, flow: int, end: float) -> None:
    x = doubles(process.x)
    # A continuous source gives what it has, and a continuous target then gets that part of its amount.
    part = 1.0
    # The share of the wait that is ahead of whoever enters a stage.
    ahead = 1.0
    for e in entries(process, flow):
        state = state_of(process, e)
        amount = amount_of(process, e)
        is_continuous = not doubles(process.changes.members)[state]
        if is_continuous and 0 < x[state] < -amount:
            part = min(part, x[state] / -amount)
            x[state] = 0.0
            continue
        add(process, state, part * amount if is_continuous else amount)
        if x[state] < 0 and amount < 0:
            report_drained(process, flow, state)
            return
        number = stage_number(process.waits, state)
        if number >= 0:
            ahead = _change_stage(process, step, number, flow, amount, ahead)
            schedule(process.waits, number, step, process.t, end)
        if process.waits.wanted:
            process.until_pause = 0
            return


@inlined
def _change_stage(process: Process, step: Step, number: int, flow: int, amount: float, ahead: float) -> float:
    """Put members in a stage's heap or take them out. Returns the share of the wait that they carry on."""
    waits = process.waits
    stage = stage_at(waits, number)
    now = clock_reading(stage, step, process.t)
    count = individuals(process, stage.state, amount)
    if amount > 0 and not reserve(waits, stage, count):
        return ahead
    for _ in range(int(count)):
        if amount > 0:
            push(waits, stage, now + stage.length * ahead)
        elif stage.flow == flow:
            pop(waits, stage, 0)
        else:
            due = pop(waits, stage, int(uniform(process.stream) * stage.count))
            if integers(process.changes.flags)[flow] & KEEPS_WAIT:
                ahead = (due - now) / stage.length
    return ahead
