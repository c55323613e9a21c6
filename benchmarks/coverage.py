"""How often do 95% intervals hold the truth in small outbreaks? Run it as `python -m benchmarks.coverage`.

It is not part of the table of speeds, and takes about five minutes of one core.

An SIR of 500 people with 3 index cases is simulated exactly, and the first 50 outbreaks with over 100 cases
are kept. Each week's report is Poisson, about 80% of that week's infections. The transmission rate and the
share that is reported are then estimated from each outbreak, by `fit` for the deterministic model and by
`infer` with particles for the stochastic one.
"""

import warnings

import numpy as np
import pandas

import wiredyn as wd

OUTBREAKS = 50
PEOPLE = 500
TRUTH = {"beta": 0.5, "reporting": 0.8}
RECOVERY = 0.25
WEEKS = pandas.interval_range(0, 70, freq=7)
FREE = {"beta": (0.1, 2)}


def flows(u, x, p, t):
    return {
        "infected": wd.Flow("S", "I", p.beta * u.S * u.I / PEOPLE),
        "recovered": wd.Flow("I", "R", RECOVERY * u.I),
    }


def weekly_reports(model: wd.Machine) -> np.ndarray:
    """A row for each outbreak."""
    edges = np.append(0, WEEKS.right)
    runs = wd.simulate(model, (0, edges[-1]), runs=2 * OUTBREAKS, t_eval=edges, seed=1)
    infections = np.diff(runs.total("infected"), axis=1)
    large = infections[infections.sum(axis=1) > 100][:OUTBREAKS]
    return np.random.default_rng(1).poisson(TRUTH["reporting"] * large)


def main() -> None:
    states = {"S": PEOPLE - 3, "I": 3, "R": 0}
    model = wd.ContinuousMachine(states=states, params={"beta": 1.0}, flows=flows)
    rows = []
    for seed, counts in enumerate(weekly_reports(model.with_params({"beta": TRUTH["beta"]}))):
        reports = [wd.Observed(pandas.Series(counts, WEEKS), "infected", "poisson", reporting=(0.1, 1))]
        with warnings.catch_warnings():
            # The chains are short, to save time, and would warn of that.
            warnings.simplefilter("ignore")
            settings = {"chains": 2, "warmup": 120, "draws": 500, "starts": 2, "seed": seed}
            results = {
                "deterministic fit": wd.fit(model, reports, free=FREE),
                "particle MCMC": wd.infer(model, reports, FREE, particles=100, method="exact", **settings),
            }
        for method, result in results.items():
            for name, truth in TRUTH.items():
                low, high = result.intervals[name]
                rows.append((method, name, low <= truth <= high, high - low))

    table = pandas.DataFrame(rows, columns=["method", "unknown", "holds", "width"])
    by_method = table.groupby(["method", "unknown"])
    print(by_method.agg(outbreaks=("holds", "size"), held=("holds", "sum"), median_width=("width", "median")))


if __name__ == "__main__":
    main()
