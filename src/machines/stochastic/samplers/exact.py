"""One jump at a time: Gillespie's direct method, with the hazard integrated where it changes between jumps.

See Gillespie, "Exact stochastic simulation of coupled chemical reactions", and Anderson, "A modified next
reaction method for simulating chemical systems with time dependent propensities and delays".
"""

import math
from typing import Any

import numpy as np

from machines.compile.lookup import view_at
from machines.native.functions import call_routine, doubles, entry, inlined, integers, native
from machines.solvers.step import coefficients, step_at
from machines.stochastic.samplers import waits as w
from machines.stochastic.samplers.changes import add, blame, hand_back, until_negative
from machines.stochastic.samplers.pieces import column_of, reaching, rise_and_slope
from machines.stochastic.samplers.plain import plain_jumps
from machines.stochastic.samplers.propensities import ROUNDING, flow_at, mark_readers, update_cells, weight_of
from machines.stochastic.samplers.random import exponential, uniform
from machines.stochastic.samplers.record import catch_up, fill_continuous
from machines.stochastic.samplers.state import BAD_RATE, CAREFUL, COUPLED, DRAINED, MOVE, process_at


def _exact(at: int, step_address: int, end: float) -> float:
    """Jump until `end`, or until the solver must start again because a jump has changed its rates."""
    process, step = process_at(at), step_at(step_address)
    rates, waits, jumps = process.rates, process.waits, process.jumps
    jumps.has_cut, negative, still = False, -1, _update(process)
    for group in range(rates.still, rates.groups):
        t = until_negative(process, step, group, end) if weight_of(rates, group) > 0 else end
        if t < end:
            end, negative = t, group
    for number in range(waits.count):
        w.schedule(waits, number, step, process.t, end)

    while not jumps.status and process.until_pause > 0:
        due = doubles(waits.soonest)[1]
        if rates.jump and process.record.due > process.t:
            plain_jumps(process, min(due, end, process.record.due))
            still = _update(process)
            if jumps.status:
                break
        t = _next_jump(process, step, still, min(due, end))
        if t > end and due > end:
            process.t = end
            break
        process.t = min(t, due)
        if process.t > process.record.due:
            catch_up(process, step, process.t)
        flow = _choose(process, step, still) if t <= due else w.stage_at(waits, w.first_due(waits)).flow
        if flow < 0:
            continue
        _fire(process, step, flow, end)
        still = _update(process)
        if jumps.has_cut:
            return hand_back(process, step, True)

    catch_up(process, step, process.t)
    if negative >= 0 and process.t == end and weight_of(rates, negative) > 0:
        blame(process, negative)
    return hand_back(process, step, False)


exact = entry(
    _exact, "diid", "wiredyn: compiling random runs. This takes some seconds, and only happens once."
)


@native
def _update(process: Any) -> float:
    """Bring the weights up to date. Gives the total propensity of the groups that hold still."""
    rates = process.rates
    if rates.cells.count:
        process.until_pause -= 1 + update_cells(rates, process.x)
    else:
        sums = doubles(rates.sums)
        call_routine(rates.routine, 0.0, doubles(process.x), rates.memory, sums, rates.context)
        rates.is_bad = not sums[rates.flows + rates.still] >= -ROUNDING
        process.until_pause -= 1
    still = weight_of(rates, 0)
    for group in range(1, rates.still):
        still += weight_of(rates, group) * doubles(rates.factors)[group]
    if rates.is_bad or not still < math.inf:
        process.jumps.status, process.flow = BAD_RATE, -1
    return still


@inlined
def _next_jump(process: Any, step: Any, still: float, limit: float) -> float:
    """When the hazard is used up. If that is after `limit`: infinity, and the hazard keeps the rest."""
    if process.rates.groups > process.rates.still:
        return _next_varying_jump(process, step, still, limit)
    t: float = process.t + process.hazard / still
    if still > 0 and t <= limit:
        return t
    process.hazard = max(process.hazard - still * (limit - process.t), 0.0)
    return math.inf


@native
def _next_varying_jump(process: Any, step: Any, still: float, limit: float) -> float:
    rates, powers = process.rates, view_at(step.dense).powers
    total = doubles(rates.scratch)
    for power in range(1, powers):
        total[power], each = still if power == 1 else 0.0, coefficients(step, power)
        for k in range(rates.groups - rates.still):
            total[power] += weight_of(rates, rates.still + k) * each[integers(rates.integrals)[k]]
    process.until_pause -= rates.groups
    polynomial, low, high = (rates.scratch, 1, powers), process.t - step.t, limit - step.t
    needed = rise_and_slope(polynomial, low)[0] + process.hazard
    left = needed - rise_and_slope(polynomial, high)[0]
    if left >= 0:
        process.hazard = left
        return math.inf
    return float(min(max(step.t + reaching(polynomial, needed, low, high), process.t), limit))


@inlined
def _choose(process: Any, step: Any, still: float) -> int:
    """The flow that happens now; −1 if, by the solver's error, the hazard rose where no flow has a rate."""
    share = process.share
    process.hazard, process.share = exponential(process.stream), uniform(process.stream)
    group = _choose_group(process, step) if process.rates.groups > 1 else 0
    return flow_at(process.rates, group, share) if group >= 0 else -1


@native
def _choose_group(process: Any, step: Any) -> int:
    rates, total, chosen = process.rates, 0.0, -1
    running = doubles(rates.scratch)
    for group in range(rates.groups):
        if group < rates.still:
            factor = doubles(rates.factors)[group]
        else:
            integral = column_of(step, integers(rates.integrals)[group - rates.still])
            factor = rise_and_slope(integral, process.t - step.t)[1]
        running[group] = total = total + weight_of(rates, group) * max(factor, 0.0)
    point = uniform(process.stream) * total
    for group in range(rates.groups - 1, -1, -1):
        chosen = group if running[group] > point else chosen
    return chosen


@inlined
def _fire(process: Any, step: Any, flow: int, end: float) -> None:
    changes, x = process.changes, doubles(process.x)
    kind, first, last = (
        integers(changes.kinds)[flow],
        integers(changes.starts)[flow],
        integers(changes.starts)[flow + 1],
    )
    x[process.counts + flow] += 1
    if kind & COUPLED:
        fill_continuous(process.record, step, process.t, x)
        process.jumps.has_cut = True
    if kind & CAREFUL:
        _change_carefully(process, step, flow, end)
    else:
        for e in range(first, last):
            state = integers(changes.states)[e]
            x[state] += doubles(changes.amounts)[e]
            if x[state] < 0:
                process.jumps.status, process.flow, process.state = DRAINED, flow, state
    for e in range(first, last if process.rates.cells.count else first):
        mark_readers(process.rates, integers(changes.states)[e])


@native
def _change_carefully(process: Any, step: Any, flow: int, end: float) -> None:
    changes, waits, x = process.changes, process.waits, doubles(process.x)
    part, ahead = 1.0, 1.0
    for e in range(integers(changes.starts)[flow], integers(changes.starts)[flow + 1]):
        state, amount = integers(changes.states)[e], doubles(changes.amounts)[e]
        members, number = doubles(changes.members)[state], w.stage_of(waits, state)
        if not members and 0 < x[state] < -amount:
            part = min(part, x[state] / -amount)  # A continuous state gives what it has.
            x[state] = 0.0
            continue
        add(process, state, amount if members else part * amount)
        if x[state] < 0 and amount < 0:
            process.jumps.status, process.flow, process.state = DRAINED, flow, state
            return
        if number < 0:
            continue
        stage = w.stage_at(waits, number)
        now = w.clock(stage, step, process.t)
        for _ in range(int(np.rint(abs(amount) * members))):
            if amount > 0:
                w.push(waits, stage, now + stage.length * ahead)
            elif stage.flow == flow:
                w.pop(waits, stage, 0)
            else:
                due = w.pop(waits, stage, int(uniform(process.stream) * stage.count))
                ahead = (due - now) / stage.length if integers(changes.kinds)[flow] & MOVE else 1.0
        w.schedule(waits, number, step, process.t, end)
        process.until_pause = 0 if waits.is_full else process.until_pause
