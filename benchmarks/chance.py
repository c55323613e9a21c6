"""Random runs: against rebop's Rust core, on two threads, and as the number of flows grows."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import rebop

from benchmarks.measure import Row, race, versus, within
from wiredyn import ContinuousMachine, Flow, simulate

PEOPLE, CASES, DAYS, RUNS = 10_000, 10, 400.0, 1000


def sir(groups: int | None = None) -> ContinuousMachine:
    """One epidemic, or one in each of many groups, which a tenth of the contacts link in a ring."""
    each = 1 if groups is None else np.ones(groups)

    def flows(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
        met = u.I if groups is None else 0.9 * u.I + 0.1 * np.roll(u.I, 1)
        return {
            "infected": Flow("S", "I", p.contact * u.S * met / p.people),
            "recovered": Flow("I", "R", p.recovery * u.I),
        }

    people = PEOPLE if groups is None else 1000
    return ContinuousMachine(
        states={"S": (people - CASES) * each, "I": CASES * each, "R": 0 * each},
        params={"contact": 0.3, "recovery": 0.1, "people": people},
        flows=flows,
    )


def by_rebop() -> None:
    model = rebop.Gillespie()
    model.add_reaction(0.3 / PEOPLE, ["S", "I"], ["I", "I"])
    model.add_reaction(0.1, ["I"], ["R"])
    model.gillespie.set_init({"S": PEOPLE - CASES, "I": CASES})
    for seed in range(RUNS):
        model.gillespie.run(DAYS, 1, {}, seed=seed)


def an_event(groups: int, runs: int, threads: ThreadPoolExecutor) -> float:
    """The time of one more event: that of twice the runs, less that of the runs."""
    model = sir(groups)

    def work(count: int) -> Any:
        return simulate(model, (0, DAYS), runs=count, seed=0, t_eval=[DAYS], keep=["R"], executor=threads)

    once, twice = race(lambda: work(runs), lambda: work(2 * runs), turns=3)
    recovered = work(2 * runs)["R"][runs:].sum()
    return (twice - once) / (2 * recovered - CASES * groups * runs)


def rows() -> Iterator[Row]:
    model = sir()
    with ThreadPoolExecutor(1) as one:

        def ours(executor: Any, runs: int = RUNS) -> Any:
            return simulate(model, (0, DAYS), runs=runs, seed=0, t_eval=[DAYS], executor=executor)

        alone, peer = race(lambda: ours(one), by_rebop, turns=7)
        yield versus(f"{RUNS:,} exact runs of an SIR of 10,000 people, one thread", alone, "rebop", peer, 1.2)
        both, alone = race(lambda: ours(None, 4 * RUNS), lambda: ours(one, 4 * RUNS), turns=5)
        yield versus(f"{4 * RUNS:,} such runs on two threads", both, "one thread", alone, 1.7)
        few, many = an_event(5, 500, one), an_event(5000, 1, one)
        yield within("An event among 10,000 flows, over one among ten", many / few, 5, "×")
