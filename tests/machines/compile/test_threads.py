"""Threads that all meet an empty cache at once."""

import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from machines import ContinuousMachine, solve
from machines.native.jit import once

SCRIPT = """
import threading
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from machines import ContinuousMachine, solve

machine = ContinuousMachine(
    states={"x": 1.0}, outputs=["y"], dynamics=lambda u, *_: [-u.x], readout=lambda u, *_: [2 * u.x]
)
together = threading.Barrier(4)

def work(_):
    solution = solve(machine, (0, 1), t_eval=np.linspace(0, 1, 200_000))
    together.wait()
    return f"{solution['y'][-1]:.4f}"

print(*ThreadPoolExecutor(4).map(work, range(4)))
"""


@pytest.mark.slow
def test_threads_of_a_new_process_read_outputs_at_once():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["0.7358"] * 4)


def test_what_owns_machine_code_is_made_once():
    @once
    def make():
        time.sleep(0.05)
        return object()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: make(), range(4)))) == 1


def test_the_warning_filters_are_never_touched():
    before, seen, together = list(warnings.filters), [], threading.Barrier(4)

    def work(k):
        def dynamics(u, x, p, t):
            seen.append(warnings.filters[0])
            return [-1e5 * (u.x - k)]

        together.wait()
        return solve(ContinuousMachine(states={"x": 9.0}, dynamics=dynamics), (0, 10))["x"][-1]

    with ThreadPoolExecutor(4) as pool:
        assert [round(end, 5) for end in pool.map(work, range(4))] == [0, 1, 2, 3]
    # Importing SciPy may add filters of its own, each for one category or message.
    assert not {*seen, *warnings.filters} - {*before} & {("ignore", None, Warning, None, 0)}
