"""The Imperial model's nets: their types, their loss, their timing and cost, and their one coverage."""

import pickle

import numpy as np
import pytest

from library import assemble, bloodmeals, environments, hosts, models, vectors
from machines import solve

SMALL = {"ages": [0, 2, 5, 10], "biting_classes": 1}


@pytest.mark.parametrize(
    ("net_type", "resistance", "killing", "repellency", "mean_life"),
    [
        ("pyrethroid", None, 0.341, 0.637, 3.809),
        ("pbo", 0.6, 0.423, 0.567, 2.818),
        ("pbo", 0.5, (0.458 + 0.423) / 2, (0.535 + 0.567) / 2, (3.247 + 2.818) / 2),
        ("pyrrole", 1, 0.190, 0.738, 2.454),
    ],
)
def test_a_type_of_net_has_its_tables_values(net_type, resistance, killing, repellency, mean_life):
    params = models.imperial(**SMALL, nets=0.5, net_type=net_type, resistance=resistance).params
    found = [
        params[name] for name in ("net_killing", "net_repellency", "net_half_life", "old_net_repellency")
    ]
    assert found == pytest.approx([killing, repellency, np.log(2) * 365 * mean_life, 0.24])


@pytest.mark.parametrize(("day", "since"), [(250, 150), (900, 100)])
def test_discarded_nets_follow_the_flat_feeding_cycle(day, since):
    kept, fresh = np.exp(-since / 400), np.exp(-since / (2.818 * 365))
    rN, dN = kept * (0.24 + (0.567 - 0.24) * fresh), kept * 0.423 * fresh
    y = 1 - 0.6 * 0.89 * (rN + dN)
    W, Z, p = 0.08 + 0.92 * y, 0.92 * 0.6 * 0.89 * rN, np.exp(-0.132 * 0.69)
    f = 1 / (0.69 / (1 - Z) + 3 - 0.69)
    mortality = f * (0.132 * (3 - 0.69) - np.log(W * p / (1 - Z * p)))

    nets = {"net_type": "pbo", "resistance": 0.6, "net_retention": 400, "net_start": 100, "net_every": 700}
    counts = {"hosts": 10, "infectious_hosts": 1, "vectors": 50, "infectious_vectors": 5}
    inputs = {"biting_rate": 0.92 / 3, "mortality": 0.132, **counts}
    run = solve(bloodmeals.feeding_cycle(nets=0.6, **nets), (0, 1000), inputs=inputs)
    assert (run(day)["eir"], run(day)["killing"]) == pytest.approx((f * 0.92 * y / W / 2, mortality - 0.132))
    assert run(99)["killing"] == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_nets_and_spraying_are_timed_and_paid_for_by_the_models_keywords():
    nets = {"nets": 0.6, "net_start": 20, "net_every": 50, "net_cost": 3}
    spray = {"spraying": 0.5, "spray_start": 30, "spray_every": 500, "spray_cost": 4}
    run = solve(models.imperial(**SMALL, population=100, **nets, **spray), (0, 100), t_eval=[19, 25, 100])
    assert run.total("cost") == pytest.approx([0, 180, 2 * 180 + 200])
    assert run["annual_eir"][0] == pytest.approx(10, rel=1e-5)


@pytest.mark.slow
def test_a_feeding_cycle_with_another_coverage_is_refused():
    model = models.imperial(**SMALL, nets=0.6)
    other = bloodmeals.feeding_cycle(nets=0.3)
    same = model.replace(bloodmeal=bloodmeals.feeding_cycle(nets=0.6, net_cost=5))
    for each in (model, same, pickle.loads(pickle.dumps(model)), model.with_day_zero("2027-01-01")):
        with pytest.raises(ValueError, match=r"the feeding cycle has nets=0\.3, but the host has nets=0\.6"):
            each.replace(bloodmeal=other)
    assert model.with_params({"nets": 0.3}).replace(bloodmeal=other).params["nets"] == 0.3

    boxes = {
        "host": hosts.imperial(**SMALL, nets=0.6),
        "vector": vectors.si(),
        "environment": environments.constant(),
    }
    with pytest.raises(ValueError, match="one coverage"):
        assemble(**boxes, bloodmeal=other)
    with pytest.warns(UserWarning, match="this bloodmeal gives them no effect"):
        assemble(**boxes)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"net_type": "cotton"}, "net_type must be one of 'pyrethroid', 'pbo', 'pyrrole', not 'cotton'"),
        ({"resistance": 0.5}, "resistance needs a net_type"),
        ({"net_type": "pbo", "resistance": 60}, "resistance must be from 0 to 1, not 60"),
        ({"net_type": "pbo", "net_killing": 0.41}, "give net_type or net_killing, not both"),
        ({"net_retention": 0}, "net_retention must be above 0"),
    ],
)
def test_impossible_nets_are_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        bloodmeals.feeding_cycle(nets=0.5, **keywords)
