"""Writing a particle's row at each output time, and integrating states or outputs up to then."""

import math

from machines.native.functions import doubles, doubles_from, integers, native
from machines.native.records import Doubles
from machines.solvers.step import Step
from machines.stochastic.samplers.changes import evaluate
from machines.stochastic.samplers.polynomials import fill_continuous
from machines.stochastic.samplers.state import Process, Recording

# Simpson's rule is used on two halves of a stretch, which takes five points.
SAMPLES = 5
# A stretch is halved until its error is this share of the integral, or it is this share of the span.
_TOLERANCE = 1e-8
_SHORTEST_STRETCH = 1e-12


@native
def _states_at(process: Process, step: Step, t: float) -> Doubles:
    x = doubles(process.x)
    if not process.continuous_count:
        return x
    states = doubles(process.recording.states)
    for i in range(process.size):
        states[i] = x[i]
    fill_continuous(process, step, t, states)
    return states


@native
def write_row(process: Process, t: float, states: Doubles) -> None:
    recording = process.recording
    x = doubles(process.x)
    out = doubles_from(
        recording.out, recording.next * (recording.width + recording.readings + recording.integrals)
    )
    for k in range(recording.width):
        i = integers(recording.columns)[k]
        out[k] = states[i] if i < process.size else x[i]
    if recording.readings:
        evaluate(recording.routine, t, states, doubles(recording.samples))
    for k in range(recording.readings):
        out[recording.width + k] = doubles(recording.samples)[k]
    for k in range(recording.integrals):
        out[recording.width + recording.readings + k] = doubles(recording.sums)[k]
    recording.next += 1


@native
def record_before(process: Process, step: Step, t: float) -> None:
    """Write the rows of all output times before t, and bring the integrals up to t."""
    recording = process.recording
    while True:
        due = doubles(recording.times)[recording.next] if recording.next < recording.count else math.inf
        if recording.integrals:
            integrate_until(process, step, min(due, t))
        if due >= t:
            recording.due = -math.inf if recording.integrals else due
            return
        write_row(process, due, _states_at(process, step, due))


@native
def integrate_until(process: Process, step: Step, end: float) -> None:
    """Bring the integrals up to a time, by adaptive Simpson's rule. No jump lies before it."""
    recording = process.recording
    sums = doubles(recording.sums)
    h = recording.longest
    while recording.summed < end:
        start = recording.summed
        h = min(h, end - start)
        for k in range(SAMPLES):
            t = start + k * h / 4
            results = doubles_from(recording.samples, k * (recording.readings + recording.integrals))
            evaluate(recording.routine, t, _states_at(process, step, t), results)
        is_rough = False
        for i in range(recording.integrals):
            area, error = _simpson(recording, i, h)
            is_rough |= error > _TOLERANCE * (abs(sums[i]) + abs(area))
        if is_rough and h > _SHORTEST_STRETCH * max(process.end - process.start, abs(start)):
            h /= 2
            continue
        for i in range(recording.integrals):
            sums[i] += _simpson(recording, i, h)[0]
        recording.summed = end if h == end - start else start + h
        h = min(2 * h, recording.longest)


@native
def _simpson(recording: Recording, integrand: int, h: float) -> tuple[float, float]:
    """An integrand's area over a stretch of the length h, and a bound on its error."""
    f = doubles_from(recording.samples, recording.readings + integrand)
    n = recording.readings + recording.integrals
    ends = f[0] + f[4 * n]
    quarters = f[n] + f[3 * n]
    middle = f[2 * n]
    return h * (ends + 4 * quarters + 2 * middle) / 12, h * abs(ends - 4 * quarters + 6 * middle)
