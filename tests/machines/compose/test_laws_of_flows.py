"""The laws of stages, strata and `each=`, on random compartmental models."""

from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from machines import ContinuousMachine, Flow, solve, stratify
from wiredyn import wire

seeded = settings(max_examples=8, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10**6)


def random_process(seed, names, stages=None):
    """A closed population with random flows, some of which depend on another compartment's share."""
    random = Random(seed)
    routes = [
        (*random.sample(names, 2), random.uniform(0.1, 1), random.choice([None, *names])) for _ in names
    ]

    def flows(u, x, p, t):
        everyone = sum(u[name] for name in names)
        found = {
            f"{names[0]}{k}": Flow(source, target, rate * u[source] * (u[by] / everyone if by else 1))
            for k, (source, target, rate, by) in enumerate(routes)
        }
        return found | ({"waited": Flow(names[0], names[1], after=2, stages=stages)} if stages else {})

    cuts = sorted(random.uniform(0, 100) for _ in names[1:])
    states = dict(zip(names, np.diff([0, *cuts, 100]), strict=True))
    return ContinuousMachine(states=states, outputs=[f"{names[0]}0"], flows=flows)


def at_the_end(machine, names):
    run = solve(machine, (0, 3), rtol=1e-10, atol=1e-10)
    return [run[name][-1] for name in names]


@pytest.mark.slow
@seeded
@given(seeds, st.sampled_from([None, 1, 3]))
def test_each_factor_of_a_product_keeps_its_own_totals(seed, stages):
    first, second = random_process(seed, "ABC", stages), random_process(seed + 1, "XYZ")
    both = stratify(first, second)
    assert at_the_end(both, [*"ABC", "A0"]) == pytest.approx(at_the_end(first, [*"ABC", "A0"]))
    assert at_the_end(both, [*"XYZ", "X0"]) == pytest.approx(at_the_end(second, [*"XYZ", "X0"]))


@pytest.mark.slow
@seeded
@given(seeds)
def test_a_product_commutes_and_associates(seed):
    a, b, c = (random_process(seed + k, names) for k, names in enumerate(["AB", "MN", "XY"]))
    assert at_the_end(stratify(a, b), ["N.A", "M.B"]) == pytest.approx(
        at_the_end(stratify(b, a), ["A.N", "B.M"])
    )
    left = at_the_end(stratify(stratify(a, b), c), ["X.N.A", "Y.M.B"])
    assert left == pytest.approx(at_the_end(stratify(a, stratify(b, c)), ["X_N.A", "Y_M.B"]))


@pytest.mark.slow
@seeded
@given(seeds, st.integers(2, 4))
def test_a_flow_out_of_stages_may_be_in_the_box_or_at_a_junction(seed, stages):
    def waiting(u, x, p, t):
        return {"waited": Flow("A", "B", after=2, stages=stages)}

    wait = ContinuousMachine(states={"A": None, "B": None}, flows=waiting)
    junctions = {name: [f"rest.{name}", f"wait.{name}"] for name in "AB"}
    glued = wire({"rest": random_process(seed, "ABC"), "wait": wait}, junctions=junctions)
    assert at_the_end(glued, "ABC") == pytest.approx(at_the_end(random_process(seed, "ABC", stages), "ABC"))


@pytest.mark.slow
@seeded
@given(seeds, st.floats(0, 1))
def test_a_follower_has_its_share_of_the_total_however_the_leader_is_nested(seed, share):
    counter = ContinuousMachine(
        inputs=["A0"],
        states={"count": 0},
        flows=lambda u, x, p, t: {"seen": Flow(None, "count", each=x.A0, share=share)},
    )
    process = random_process(seed, "ABC", 2)
    expected = share * solve(process, (0, 3), rtol=1e-10, atol=1e-10).total("A0")[-1]
    for leader in (wire({"inner": process}, outputs=["A0"]), stratify(process, random_process(seed, "XY"))):
        assert at_the_end(wire({"leader": leader, "counter": counter}), ["count"]) == pytest.approx(
            [expected], abs=1e-7
        )
