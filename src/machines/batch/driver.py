"""The loop that keeps the lanes full: it reads each run's output, and gives a free lane the next run."""

from ctypes import Structure
from typing import Any

from machines.native.functions import call_routine, doubles, entry, inlined, integers, native, record_at
from machines.native.view import fields

# The first rows of a block: the time, the next step, the last step, the last error's logarithm, a number that
# turns negative if the run needs the full solver, and a time within which a switch is known to lie (or 0).
BLOCK = TIME, WANTED, TAKEN, LOG_ERROR, LOWEST, TO_SWITCH = range(6)
STATES = len(BLOCK)
FIRST_STEP = 1e-5


class Fleet(Structure):
    """Row r of `values` and `starts` is a run; it fills row r of `out`, and of `steps` (−1 if it fails)."""

    _fields_ = fields(
        "prepare step lanes memory fixed block places size parameters runs values starts "
        "times count columns width out steps most_steps",
        "start shortest",
    )


_fleet_at = record_at(Fleet)


def _drive(at: int) -> int:
    run_fleet(_fleet_at(at))
    return 0


drive = entry(_drive, "ii")


@inlined
def run_fleet(fleet: Any) -> None:
    lanes, block, times, steps = (
        fleet.lanes,
        doubles(fleet.block),
        doubles(fleet.times),
        integers(fleet.steps),
    )
    # For each lane: its run or −1, its next output, and the turn at which it began.
    run, due, began = (
        integers(fleet.places),
        integers(fleet.places + 8 * lanes),
        integers(fleet.places + 16 * lanes),
    )
    waiting = busy = turn = 0
    for lane in range(lanes):
        run[lane] = -1
    while busy or waiting < fleet.runs:
        if busy < lanes and waiting < fleet.runs:
            for lane in range(lanes):
                if run[lane] < 0 and waiting < fleet.runs:
                    _board(fleet, lane, waiting)
                    run[lane], due[lane], began[lane] = waiting, 0, turn
                    waiting, busy = waiting + 1, busy + 1
            if fleet.prepare:
                call_routine(fleet.prepare, 0.0, fleet.block, fleet.memory, fleet.fixed, fleet.block)
        call_routine(fleet.step, 0.0, fleet.block, fleet.memory, fleet.block, fleet.block)
        turn += 1
        for lane in range(lanes):
            if run[lane] < 0:
                continue
            while due[lane] < fleet.count and times[due[lane]] <= block[TIME * lanes + lane]:
                _read(fleet, lane, run[lane], due[lane])
                due[lane] += 1
            is_done, taken = due[lane] == fleet.count, turn - began[lane]
            if is_done or taken > fleet.most_steps or not block[WANTED * lanes + lane] > fleet.shortest:
                steps[run[lane]] = taken if is_done and block[LOWEST * lanes + lane] >= 0 else -1
                run[lane], busy = -1, busy - 1


@native
def _board(fleet: Any, lane: int, run: int) -> None:
    lanes, n = fleet.lanes, fleet.size
    memory, block = doubles(fleet.memory + 8 * lane), doubles(fleet.block + 8 * lane)
    values, start = doubles(fleet.values + 8 * run * fleet.parameters), doubles(fleet.starts + 8 * run * n)
    for i in range(fleet.parameters):
        memory[i * lanes] = values[i]
    for i in range(STATES + 3 * n):
        block[i * lanes] = start[i - STATES] if STATES <= i < STATES + n else 0.0
    block[TIME * lanes] = fleet.start


@native
def _read(fleet: Any, lane: int, run: int, due: int) -> None:
    lanes, block, columns = fleet.lanes, doubles(fleet.block + 8 * lane), integers(fleet.columns)
    out = doubles(fleet.out + 8 * (run * fleet.count + due) * fleet.width)
    back = block[TIME * lanes] - doubles(fleet.times)[due]
    x = 1 - back / block[TAKEN * lanes]
    for j in range(fleet.width):
        if back == 0:
            out[j] = block[(STATES + columns[j]) * lanes]
        else:
            c = doubles(fleet.block + 8 * ((STATES + 3 * fleet.size + 5 * j) * lanes + lane))
            out[j] = c[0] + x * (c[lanes] + x * (c[2 * lanes] + x * (c[3 * lanes] + x * c[4 * lanes])))
