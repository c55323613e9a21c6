"""One run of one model, warm, with daily output."""

import warnings
from contextlib import chdir
from math import exp
from tempfile import TemporaryDirectory

import numpy as np
from scipy.integrate import odeint, solve_ivp

from benchmarks import flat
from benchmarks.measure import matched, race, versus
from library import models
from machines import solve

DAYS = np.arange(731.0)


def ours(model, days, first=0):
    span = (0, days[-1])
    return lambda tol: lambda: solve(model, span, t_eval=days, rtol=tol, atol=tol / 100).y[first:]


def by_solve_ivp(field, start, method="RK45"):
    field = flat.for_scipy(field)
    return lambda tol: lambda: solve_ivp(field, (0, 730), start, method, DAYS, rtol=tol, atol=tol / 100).y


def by_odeint(tol):
    field = flat.for_scipy(flat.treated)
    return lambda: odeint(field, flat.TREATED_START, DAYS, tfirst=True, rtol=tol, atol=tol / 100).T


def by_heyoka(tol):
    import heyoka

    y = heyoka.make_vars(*(f"y{i}" for i in range(10)))
    system = list(zip(y, flat.treated(0, y, heyoka.par[0], heyoka.par[1]), strict=True))
    solver = heyoka.taylor_adaptive(system, flat.TREATED_START, pars=[0.1, 0.1], tol=tol)

    def run():
        solver.time, solver.state[:] = 0.0, flat.TREATED_START
        return solver.propagate_grid(DAYS)[-1].T

    return run


def by_jitcdde(days):
    from jitcdde import jitcdde, t, y

    def bitten(when):
        return 0.3 * 0.15 * y(0, when) * (1 - y(1, when) - y(2, when))

    matured = bitten(t - 10) * exp(-1)
    people = 0.5 * 0.3 * 0.55 * y(2) * (1 - y(0)) - 0.005 * y(0)
    solver = jitcdde(
        [people, bitten(t) - matured - 0.1 * y(1), matured - 0.1 * y(2)], max_delay=10, verbose=False
    )
    # jitcdde builds with setuptools, which would read any pyproject.toml in the current folder.
    with TemporaryDirectory() as empty, chdir(empty):
        solver.compile_C(simplify=False)

    def run(tol):
        solver.purge_past()
        solver.constant_past([0.3, 0.09, 0.01])
        solver.set_integration_parameters(rtol=tol, atol=tol / 100, min_step=1e-14)
        solver.adjust_diff(1e-8)
        return np.array([solver.integrate(day) for day in days]).T

    return lambda tol: lambda: run(tol)


def rows():
    warnings.filterwarnings("ignore", message="The target time is smaller")
    delayed, days = models.ross_macdonald_delay(), np.arange(1.0, 1096)
    peer = by_jitcdde(days)
    mine, theirs = race(*matched(ours(delayed, days, 1), peer, peer(1e-12)()))
    yield versus("Ross-Macdonald with its delay, 1,095 days", mine, "jitcdde", theirs, 5)

    truth = by_solve_ivp(flat.treated, flat.TREATED_START, "DOP853")(1e-13)()
    for name, peer, target in [
        ("`solve_ivp` RK45", by_solve_ivp(flat.treated, flat.TREATED_START), 50),
        ("`odeint`", by_odeint, 8),
        ("heyoka", by_heyoka, 0.8),
    ]:
        mine, theirs = race(*matched(ours(models.treated_mosquitoes(), DAYS), peer, truth))
        yield versus("Treated mosquitoes (10 states), 730 days", mine, name, theirs, target)
