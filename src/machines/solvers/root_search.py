"""Root finding as the solver's loop calls it: by address, so that only a model with roots compiles it."""

from machines.native.functions import entry
from machines.solvers.roots import Roots, first_crossing, is_doubtful, jumped_across
from machines.solvers.state import run_at


def _search(at: int, _: int, end: float) -> float:
    run = run_at(at)
    return first_crossing(run.roots, run.step, run.budget, end)


def _doubt(at: int, _: int, end: float) -> float:
    run = run_at(at)
    return 1.0 if is_doubtful(run.roots, run.step, end) else 0.0


def _after_jump(at: int, _: int, t: float) -> float:
    run = run_at(at)
    return 1.0 if jumped_across(run.roots, run.step, run.breakpoints) else 0.0


_NOTICE = "wiredyn: compiling the search for switches and events. This only happens once."
_ENTRIES = entry(_search, "diid", _NOTICE), entry(_doubt, "diid"), entry(_after_jump, "diid")


def attach_search(roots: Roots) -> None:
    roots.search, roots.doubt, roots.after_jump = (each().address for each in _ENTRIES)
