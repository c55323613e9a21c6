"""The posterior of the boarding-school outbreak, against numpyro with diffrax and a dense mass matrix."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.inference_peer import IN_BED
from benchmarks.measure import race, versus
from machines.study.inference.convergence import effective_size
from wiredyn import ContinuousMachine, Flow, Observed, Parameter, infer

WARMUP, DRAWS, CHAINS = 500, 1000, 4
PRIORS = {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5)}


def flows(u, x, p, t):
    return {"infected": Flow("S", "I", p.beta * u.S * u.I / 763), "recovered": Flow("I", "R", p.gamma * u.I)}


def by_numpyro():
    """In a process of its own, since JAX fixes its number of devices as it starts."""
    import numpyro  # noqa: F401  So that a missing peer is reported by its name.

    command = [sys.executable, "-m", "benchmarks.inference_peer", *map(str, (WARMUP, DRAWS, CHAINS))]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def rows():
    params = {"beta": Parameter(2, bounds=(0, None)), "gamma": Parameter(0.4, bounds=(0, None))}
    school = ContinuousMachine(states={"S": 762, "I": 1, "R": 0}, params=params, flows=flows)
    in_bed = Observed(
        pd.Series(IN_BED, range(1, 15)), "I", "negative_binomial", noise=stats.invgamma(1, scale=5)
    )

    def ours():
        return infer(school, [in_bed], PRIORS, draws=DRAWS, chains=CHAINS, warmup=WARMUP).draws

    peer = min((by_numpyro() for _ in range(3)), key=lambda run: run["wall"])
    (time,), draws = race(ours, turns=5), ours()
    sizes = []
    for name in PRIORS:
        pair = draws[name].to_numpy(), np.array(peer[name])
        sizes.append([effective_size(each) for each in pair])
        error = pair[0].std() * np.sqrt(np.sum(1 / np.array(sizes[-1])))
        if abs(pair[0].mean() - pair[1].mean()) > 4 * error:
            raise RuntimeError(f"the two samplers disagree about {name}")
    mine, theirs = 1000 * np.array([time, peer["wall"]]) / np.min(sizes, axis=0)
    yield versus("The boarding school: 1,000 effective draws", mine, "numpyro with diffrax", theirs, 15)
