"""Many runs of the treated-mosquito model over 730 days, of which the final state is kept."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from benchmarks import flat
from benchmarks.measure import matched, race, versus
from library import models
from machines import solve, sweep

MODEL = models.treated_mosquitoes()


def runs(count):
    return pd.DataFrame(np.random.default_rng(0).uniform(0, 1, (count, 2)), columns=["encounter", "waning"])


def ours(table, executor):
    def run(tol):
        options = {"t_eval": [730], "rtol": tol, "atol": tol / 100, "executor": executor}
        return sweep(solve, MODEL, (0, 730), over=table, **options).to_array().values[..., 0]

    return lambda tol: lambda: run(tol)


def by_heyoka(table, lanes):
    import heyoka

    y = heyoka.make_vars(*(f"y{i}" for i in range(10)))
    system = list(zip(y, flat.treated(0, y, heyoka.par[0], heyoka.par[1]), strict=True))
    start, batches = (
        np.repeat(flat.TREATED_START, lanes).reshape(10, lanes),
        table.values.reshape(-1, lanes, 2),
    )

    def prepare(tol):
        solver = heyoka.taylor_adaptive_batch(system, start, pars=np.zeros((2, lanes)), tol=tol)

        def run():
            ends = np.empty((10, len(batches), lanes))
            for k, batch in enumerate(batches):
                solver.set_time(0.0)
                solver.state[:], solver.pars[:] = start, batch.T
                solver.propagate_until(730.0)
                ends[:, k] = solver.state
            return ends.reshape(10, -1)

        return run

    return prepare


def rows():
    import heyoka

    table = runs(10_000)
    peer = by_heyoka(table, heyoka.recommended_simd_size())
    truth = peer(1e-15)()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        mine, theirs = race(*matched(ours(table, one), peer, truth))
        yield versus(
            "A sweep of 10,000 runs on one thread, at equal error", mine, "heyoka, batch mode", theirs, 1
        )
        alone, shared = race(ours(table, one)(1e-8), ours(table, two)(1e-8))
        yield versus("The same on two threads", shared, "one thread", alone, 1.7)
