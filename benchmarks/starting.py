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
solve_ivp(flat.ross_macdonald, (0, 730), flat.ROSS_START, rtol=1e-6, atol=1e-9)
"""
STIFF = """
from benchmarks import flat
from machines import ContinuousMachine, solve
box = ContinuousMachine(states={"a": 1, "b": 0, "c": 0}, dynamics=lambda u, x, p, t: flat.robertson(t, u))
solve(box, (0, 1e5))
"""
EACH = """
from benchmarks.measure import timed
for name in set(models.__all__) - {"ross_macdonald", "imperial"}:
    result[name] = timed(lambda: solve(getattr(models, name)(), (0, 730)))
"""


def rows():
    runs = [(in_new_process(OURS), in_new_process(PLAIN)) for _ in range(5)]
    mine, theirs = (min(run["wall"] for run in side) for side in zip(*runs, strict=True))
    yield versus("A new process that solves Ross-Macdonald", mine, "a SciPy script", theirs, 0.5)
    yield within("Its memory", runs[-1][0]["MB"], 400, "MB")
    in_new_process(OURS + EACH)  # What these models need of the solver is compiled only once.
    times = in_new_process(OURS + EACH)
    slowest = max(time for name, time in times.items() if name not in ("wall", "MB"))
    yield within("Building, compiling and solving another documented model (the slowest)", slowest, 0.3)
    with TemporaryDirectory() as empty:
        first = in_new_process(OURS, NUMBA_CACHE_DIR=empty)["wall"]
    yield within("Compiling the solver loop, once after installing", first - mine, 20)
    with TemporaryDirectory() as empty:
        first = in_new_process(STIFF, NUMBA_CACHE_DIR=empty)["wall"]
    yield within("The same if the first model is stiff", first - mine, 20)
