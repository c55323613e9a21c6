"""A child that is forked while another thread is at work can build, solve and draw a model of its own."""

import gc
import math
import multiprocessing
import os
import subprocess
import sys
import threading

import pytest

from machines import ContinuousMachine, solve
from wiring import cached_property

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="This platform cannot fork."),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def succeeds_in_a_child(work):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(120)
    child.kill()
    return child.exitcode == 0


def decays(rate):
    machine = ContinuousMachine(states={"x": 1.0}, dynamics=lambda u, x, p, t: [-rate * u.x])
    assert solve(machine, (0, 1), rtol=1e-9)["x"][-1] == pytest.approx(math.exp(-rate), rel=1e-6)


def while_stalled(start, work):
    """Fork while a thread, begun by `start(stall)`, is inside its call of `stall`."""
    has_stalled, may_go_on = threading.Event(), threading.Event()

    def stall():
        has_stalled.set()
        may_go_on.wait()

    thread = threading.Thread(target=start, args=[stall])
    thread.start()
    try:
        assert has_stalled.wait(120)
        return succeeds_in_a_child(work)
    finally:
        may_go_on.set()
        thread.join()


def test_a_cached_property_that_another_thread_is_computing():
    class Lazy:
        def __init__(self, compute):
            self.compute = compute

        @cached_property
        def value(self):
            return self.compute()

    assert while_stalled(lambda stall: Lazy(stall).value, lambda: Lazy(int).value)


def test_a_function_that_another_thread_is_tracing():
    def build(stall):
        def dynamics(u, x, p, t):
            stall()
            return [-u.x]

        solve(ContinuousMachine(states={"x": 1.0}, dynamics=dynamics), (0, 1))

    def work():
        assert gc.isenabled()
        decays(0.75)

    decays(0.5)
    assert while_stalled(build, work)


@pytest.mark.slow
def test_forks_at_any_moment_of_the_first_imports_and_of_compiling():
    script = """
import itertools, math, os, signal, threading, time, wiredyn as wd

def decays(rate):
    machine = wd.ContinuousMachine(states={"x": 1.0}, dynamics=lambda u, x, p, t: [-rate * u.x])
    assert abs(wd.solve(machine, (0, 1))["x"][-1] - math.exp(-rate)) < 1e-4

def build():
    for k in itertools.count(1):
        if is_done:
            return
        decays(1 / k)

is_done = False
thread = threading.Thread(target=build)
thread.start()
children = []
for k in range(6):
    time.sleep(0.05)
    children.append(os.fork())
    if not children[-1]:
        signal.alarm(120)
        decays(2.0 + k)
        os._exit(0)
is_done = True
print([os.waitpid(child, 0)[1] for child in children])
"""
    decays(0.5)  # The solver is compiled once, here, and not by each child.
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == str([0] * 6), result.stderr
    assert "Exception ignored" not in result.stderr
