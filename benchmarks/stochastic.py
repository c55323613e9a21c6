"""Gillespie's algorithm, against rebop's Rust core and on two threads."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import rebop

from benchmarks.measure import Row, race, versus
from wiredyn import ContinuousMachine, Flow, simulate

PEOPLE, CASES, DAYS, RUNS = 10_000, 10, 400.0, 1000


def flows(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
    return {
        "infected": Flow("S", "I", p.contact * u.S * u.I / PEOPLE),
        "recovered": Flow("I", "R", p.recovery * u.I),
    }


def by_rebop() -> None:
    model = rebop.Gillespie()
    model.add_reaction(0.3 / PEOPLE, ["S", "I"], ["I", "I"])
    model.add_reaction(0.1, ["I"], ["R"])
    model.gillespie.set_init({"S": PEOPLE - CASES, "I": CASES})
    for seed in range(RUNS):
        model.gillespie.run(DAYS, 1, {}, seed=seed)


def rows() -> Iterator[Row]:
    states = {"S": PEOPLE - CASES, "I": CASES, "R": 0}
    model = ContinuousMachine(states=states, params={"contact": 0.3, "recovery": 0.1}, flows=flows)
    with ThreadPoolExecutor(1) as one:

        def ours(executor: Any, runs: int = RUNS) -> Any:
            return simulate(model, (0, DAYS), runs=runs, seed=0, t_eval=[DAYS], executor=executor)

        alone, peer = race(lambda: ours(one), by_rebop, turns=7)
        yield versus(f"{RUNS:,} exact runs of an SIR of 10,000 people, one thread", alone, "rebop", peer, 1.2)
        both, alone = race(lambda: ours(None, 4 * RUNS), lambda: ours(one, 4 * RUNS), turns=5)
        yield versus(f"{4 * RUNS:,} such runs on two threads", both, "one thread", alone, 1.7)
