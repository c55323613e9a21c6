"""Timing, matching of errors, and the rows of the table."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

# The error that a peer must reach, as a share of each state's largest value.
ERROR = 1e-7
TOLERANCES = 10 ** -np.arange(3, 13.1, 0.25)
Row = tuple[str, ...]


def timed(work: Callable[[], Any]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def race(*contenders: Callable[[], Any], turns: int = 15) -> list[float]:
    """Each one's best time, when warm. They take turns, so that a busy spell hurts all alike."""
    counts = [max(1, int(0.03 / min(timed(work), timed(work)))) for work in contenders]
    times = [
        [
            sum(timed(work) for _ in range(count)) / count
            for work, count in zip(contenders, counts, strict=True)
        ]
        for _ in range(turns)
    ]
    return [min(each) for each in zip(*times, strict=True)]


def error(found: Any, truth: Any) -> float:
    """The largest error. The first axis is that of the states."""
    size = abs(truth).reshape(len(truth), -1).max(axis=1)
    return float((abs(found - truth).reshape(len(truth), -1).max(axis=1) / size).max())


def loosest(prepare: Callable[[float], Any], truth: Any, wanted: float) -> tuple[Callable[[], Any], float]:
    """The run at the loosest tolerance that has this error, and the error that it has."""
    for tolerance in TOLERANCES:
        run = prepare(float(tolerance))
        if (reached := error(run(), truth)) <= wanted:
            return run, reached
    raise RuntimeError(f"no tolerance gives an error of {wanted:g}")


def matched(ours: Any, peer: Any, truth: Any, wanted: float = ERROR) -> list[Callable[[], Any]]:
    """The peer does as little as it can to reach the error; we must then be at least as right as it is."""
    theirs, reached = loosest(peer, truth, wanted)
    return [loosest(ours, truth, reached)[0], theirs]


def in_new_process(code: str, **environment: str) -> dict[str, float]:
    """Its wall time, its peak memory, and whatever it puts in the dict `result`."""
    peak = "next(int(s.split()[1]) for s in open('/proc/self/status') if s.startswith('VmHWM')) / 1000"
    script = f"result = {{}}\n{code}\nimport json\nprint(json.dumps(result | {{'MB': {peak}}}))"
    start = perf_counter()
    printed = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    return {"wall": perf_counter() - start, **json.loads(printed.splitlines()[-1])}


def _seconds(time: float) -> str:
    scale, unit = (1, "s") if time >= 0.9995 else (1e3, "ms") if time >= 9.995e-4 else (1e6, "µs")
    return f"{_digits(time * scale)} {unit}"


def _digits(number: float) -> str:
    return f"{number:.0f}" if number >= 10 else f"{number:.2g}" if number < 1 else f"{number:.1f}"


def versus(work: str, ours: float, peer: str, theirs: float, target: float | None = None) -> Row:
    """The ratio is the peer's time over ours, so above 1 we are faster."""
    ratio = theirs / ours
    verdict = ("", "") if target is None else (f"≥ {target:.3g}", "yes" if ratio >= target else "**no**")
    shown = f"{ratio:.2f}" if ratio < 2 else _digits(ratio)
    return work, _seconds(ours), f"{peer}: {_seconds(theirs)}", shown, *verdict


def within(work: str, amount: float, limit: float, unit: str = "s") -> Row:
    text = _seconds(amount) if unit == "s" else f"{_digits(amount)} {unit}"
    return work, text, "", "", f"≤ {limit:g} {unit}", "yes" if amount <= limit else "**no**"
