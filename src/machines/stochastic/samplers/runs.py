"""Beginning and ending a random run, and whole runs that need no solver between their jumps."""

import math
from ctypes import Structure
from typing import Any

import numpy as np

from machines.native.functions import call_entry, doubles, entry, native, record_at
from machines.native.view import fields
from machines.stochastic.samplers import waits as w
from machines.stochastic.samplers.propensities import mark_all
from machines.stochastic.samplers.random import exponential, seed, uniform
from machines.stochastic.samplers.record import write_row
from machines.stochastic.samplers.state import FULL, process_at

# About a tenth of a second's work, in jumps of a small model.
BETWEEN_PAUSES = 4_000_000


class Batch(Structure):
    """The runs from `run` up to `last`, by the compiled `method`, from the states `initial`.

    `has_begun` says that `run` is under way. `done` counts the work since the last pause.
    """

    _fields_ = fields("process method key run last initial has_begun done", "")


_batch_at = record_at(Batch)


@native
def _begin(batch: Any) -> None:
    process = process_at(batch.process)
    x, waits, record = doubles(process.x), process.waits, process.record
    seed(process.stream, batch.key, batch.run)
    for i in range(process.counts):
        x[i] = doubles(batch.initial)[i]
    for flow in range(process.rates.flows + waits.count):
        x[process.counts + flow] = 0.0
    for k in range(record.readings):
        doubles(record.sums)[k] = 0.0
    record.next, record.due, record.summed = 0, -math.inf, process.start
    process.t, process.until_pause = process.start, BETWEEN_PAUSES
    process.hazard, process.share = exponential(process.stream), uniform(process.stream)
    process.jumps.status, waits.is_full, waits.used, batch.has_begun = 0, False, 0, True
    for number in range(waits.count):
        stage = w.stage_at(waits, number)
        stage.count, stage.passed, stage.new, stage.room, stage.first = 0.0, 0.0, 0.0, 0, waits.used
        for _ in range(w.RING if waits.is_binned else 0):
            doubles(waits.arena)[waits.used] = 0.0
            waits.used += 1
        count = np.rint(x[stage.state] * doubles(process.changes.members)[stage.state])
        w.fill(waits, stage, process.stream, count, process.t if stage.clock < 0 else 0.0)
    _take_note(process)


@native
def _take_note(process: Any) -> None:
    mark_all(process.rates)
    if process.waits.is_full:
        process.jumps.status = FULL


@native
def _finish(batch: Any) -> None:
    """A run that an event has ended keeps its last states."""
    process = process_at(batch.process)
    record = process.record
    while record.next < record.count:
        write_row(process, process.t, doubles(process.x))
    record.out += 8 * record.count * (record.width + record.readings)
    batch.run, batch.has_begun = batch.run + 1, False


@native
def _after_event(process: Any) -> None:
    """Those whom an event added to a stage start their wait. Of the rest, as many stay as it has left."""
    x, waits = doubles(process.x), process.waits
    for number in range(waits.count):
        stage = w.stage_at(waits, number)
        members = doubles(process.changes.members)[stage.state]
        count = np.rint(x[stage.state] * members)
        if stage.added >= 0:
            added = min(max(np.rint(x[stage.added] * members), 0.0), count) if stage.count else count
            w.resize(waits, number, process.stream, count - added)
            if waits.is_binned:
                w.spread(waits, stage, process.stream, added, stage.passed + w.BINS, stage.passed + w.BINS)
            for _ in range(0 if waits.is_binned else int(added)):
                w.push(waits, stage, (process.t if stage.clock < 0 else x[stage.clock]) + stage.length)
            x[stage.added] = 0.0
    _take_note(process)


BEGIN, AFTER_EVENT, FINISH, RUN_ALL = range(4)


def _drive(at: int, task: int) -> int:
    """Do one part of a run, or all the batch's runs until one needs Python. Gives the process's status."""
    batch = _batch_at(at)
    process = process_at(batch.process)
    if task == AFTER_EVENT:
        _after_event(process)
    batch.done = 0
    while task != AFTER_EVENT and batch.run < batch.last and batch.done < BETWEEN_PAUSES:
        if not batch.has_begun:
            _begin(batch)
        if task == RUN_ALL and not process.jumps.status:
            call_entry(batch.method, process, process, process.end)
        if task == BEGIN or process.jumps.status:
            break
        batch.done += BETWEEN_PAUSES - process.until_pause + process.record.count + process.size
        _finish(batch)
        if task == FINISH:
            break
    return int(process.jumps.status)


drive = entry(_drive, "iii")
