"""What is paid once: a new process, a new model, the solver loop."""

from tempfile import TemporaryDirectory

from benchmarks.measure import in_new_process, versus, within

OURS = """
from library import models
from machines import solve
solve(models.ross_macdonald(), (0, 730))
"""
PLAIN = """
from scipy.integrate import solve_ivp
from benchmarks import flat
solve_ivp(flat.for_scipy(flat.ross_macdonald), (0, 730), flat.ROSS_START, rtol=1e-6, atol=1e-9)
"""


def rows():
    runs = [(in_new_process(OURS), in_new_process(PLAIN)) for _ in range(5)]
    mine, theirs = (min(run["wall"] for run in side) for side in zip(*runs, strict=True))
    yield versus("A new process that solves Ross-Macdonald", mine, "a SciPy script", theirs, 0.5)
    with TemporaryDirectory() as empty:
        first = in_new_process(OURS, NUMBA_CACHE_DIR=empty)["wall"]
    yield within("Compiling the solver loop, once after installing", first - mine, 20)
