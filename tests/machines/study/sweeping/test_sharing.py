import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from pytest import approx

from library import models
from machines import ContinuousMachine, r0, solve, sweep

RATES = np.linspace(0, 1, 200)


def runs(executor):
    model = models.treated_mosquitoes()
    return sweep(solve, model, (0, 100), over={"encounter": RATES}, t_eval=[100], executor=executor)


@pytest.mark.parametrize("threads", [1, 3])
def test_the_number_of_threads_changes_no_digit(threads):
    with ThreadPoolExecutor(threads) as pool:
        assert runs(pool).identical(runs(None))


@pytest.mark.slow
def test_other_processes_give_the_same_and_take_lambdas(sir):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert runs(pool).identical(runs(None))
        found = sweep(lambda m, p: 2 * r0(m, p), sir, over={"beta": [0.1, 0.2]}, executor=pool)
    assert found.values == approx([2, 4])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_worker_killed_in_mid_sweep_loses_nothing(tmp_path):
    from distributed import Client, LocalCluster

    decay = ContinuousMachine(states={"x": 1}, params={"k": 1}, dynamics=lambda u, x, p, t: [-p.k * u.x])
    died = tmp_path / "died"

    def task(machine, params):
        if params["k"] == RATES[100] and not died.exists():
            died.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return solve(machine, (0, 1), params=params)["x"][-1]

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        found = sweep(task, decay, over={"k": RATES}, executor=client)
        assert runs(client).identical(runs(None))
    assert int(died.read_text()) != os.getpid()
    assert found.values == approx(np.exp(-RATES), 1e-5)


def test_what_is_no_executor_is_refused():
    with pytest.raises(TypeError, match="Executor or a Dask Client, not 4"):
        runs(4)
