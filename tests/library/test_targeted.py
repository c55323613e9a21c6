"""Chemoprevention and the vaccines, against flat equations and against sampled children."""

import pickle

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm, qmc

from benchmarks.flat_imperial import Imperial
from library import age_groups, assemble, biting_classes, environments, hosts, models, patches, vectors
from library.interventions import chemoprevention, importation, mass_treatment, vaccine
from machines import ContinuousMachine, Flow, infection, load, save, solve, stratify

EDGES, MU = [0, 1, 3, 6], 1 / (40 * 365)
AGEING = np.array([1, 1 / 2, 1 / 3, 0]) / 365
AGEING_MATRIX = np.diag(AGEING[:-1], -1) - np.diag(AGEING + MU)
PEOPLE = 1000 * np.linalg.solve(-AGEING_MATRIX, [MU, 0, 0, 0])
# V, α, β; and the means and standard deviations of ln c, logit ρ, ln ds and ln dl after each kind of dose.
PRODUCTS = {
    "RTS,S": (
        (0.93, 0.74, 99.4),
        [(6.37008, 0.35), (2.37832, 1.00813), (3.74502, 0.341185), (6.30365, 0.396515)],
        [(5.56277, 0.35), (1.03431, 1.02735), (3.74502, 0.341185), (6.30365, 0.396515)],
    ),
    "R21": (
        (0.87, 0.91, 471),
        [(9.31997, 0.83879), (0.80717, 0.60104), (3.79960, 0.16190), (6.28202, 0.45492)],
        [(9.23729, 0.71885), (0.07140, 0.54175), (3.79960, 0.16190), (6.28202, 0.45492)],
    ),
}


def village(host, *measures):
    vector = vectors.ross_macdonald(population=2000)
    return assemble(host=host, vector=vector, environment=environments.constant(), interventions=measures)


def by_age(host=None):
    return age_groups(host or hosts.sis(), EDGES, life_expectancy=40)


def own_sis(births=False, **changes):
    """It has no `treatment`, and its susceptible are not called S."""

    def flows(u, x, p, t):
        vital = {"born": Flow(None, "well", p.mu * (u.well + u.ill))}
        vital |= {f"died_{name}": Flow(name, None, p.mu * u[name]) for name in ("well", "ill")}
        disease = {
            "infected": Flow("well", "ill", infection(0.55 * x.eir * u.well)),
            "recovered": Flow("ill", "well", 0.005 * u.ill),
        }
        return disease | vital if births else disease

    definition = {
        "inputs": ["eir"],
        "states": {"ill": 10, "well": 990},
        "params": {"mu": 1e-4},
        "infected": ["ill"],
    }
    outputs = {"outputs": ["infectious", "population"], "readout": lambda u, x, p, t: [u.ill, u.well + u.ill]}
    return ContinuousMachine(**definition | changes, **outputs, flows=flows)


def drug(t, within, rounds, reached, shape=4.3, scale=38.1):
    """The factor on infection and the rate of clearance at t, after the latest round before `within`."""
    given = [day for day in rounds if day <= within]
    if not given:
        return 1 + 0 * reached, 0 * reached
    since = max(t - given[-1], 0)
    return 1 - reached * np.exp(-((since / scale) ** shape)), -np.log(1 - reached) * (within - given[-1] < 1)


def sampled_efficacy(product, days, is_booster=False):
    (V, alpha, beta), *doses = PRODUCTS[product]
    means, deviations = np.transpose(doses[is_booster])
    c, rho, short, long = (means + deviations * norm.ppf(qmc.Sobol(4, seed=1).random(2048))).T
    s = np.asarray(days, dtype=float)[:, None]
    level = np.exp(c) * (expit(rho) * 2 ** (-s / np.exp(short)) + expit(-rho) * 2 ** (-s / np.exp(long)))
    return V * (1 - 1 / (1 + (level / beta) ** alpha)).mean(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("host", [hosts.sis(), own_sis(), own_sis(births=True)], ids=["sis", "own", "born"])
def test_chemoprevention_in_age_groups_follows_its_flat_equations(by_scipy, host):
    # The third round of the second season would fall on `stop`. The open group's ages are exponential.
    rounds = [50, 75, 100, 250, 275]
    within = np.array([0.5, 1, 1, 1 - np.exp(-2 / 40)])
    reached = 0.7 * 0.95 * within

    def field(t, y, past):
        I, Z = y[:4], y[4]
        factor, clearance = drug(t, t, rounds, reached, 4.4, 28.1)
        people = factor * 0.55 * 0.3 * 2 * Z * (PEOPLE - I) - (0.005 + clearance) * I + AGEING_MATRIX @ I
        return [*people, 0.15 * 0.3 * I.sum() / 1000 * (np.exp(-1) - Z) - 0.1 * Z]

    schedule = {"start": 50, "stop": 300, "rounds": 3, "spacing": 25, "every": 200}
    measure = chemoprevention(coverage=0.7, ages=(0.5, 8), drug="DHA-PQP", unit_cost=2, **schedule)
    days = [40, 51, 120, 260, 310, 500]
    run = solve(village(by_age(host), measure), (0, 500), t_eval=days, rtol=1e-9, atol=1e-11)
    expected = by_scipy(field, [*0.01 * PEOPLE, 0], days, [*rounds, *np.add(rounds, 1)])
    found = [run[f"host.age_{edge}.infectious"] for edge in EDGES]
    np.testing.assert_allclose(found, expected[:4], rtol=1e-6)
    assert run.total("cost")[-1] == pytest.approx(5 * 2 * 0.7 * within @ PEOPLE)


@pytest.mark.slow
def test_both_measures_in_the_imperial_model_follow_its_flat_equations():
    rounds, reached = [20, 50], 0.8 * 0.9 * np.array([0.75, 1, 1, 0, 0])[:, None, None]
    ages = np.linspace(0, 200, 401)
    efficacy = sampled_efficacy("R21", ages)
    cumulative = np.r_[0, np.cumsum((efficacy[1:] + efficacy[:-1]) / 4)]

    class Protected(Imperial):
        def force(self, t, within):
            # Children are vaccinated at 0.75 years from day 0, and so reach the second group on day 91.25.
            reach = np.interp(np.minimum(t, [0, 91.25, 200, 200, 200, 200]), ages, cumulative)
            vaccinated = 0.6 * (np.diff(reach) / 365)[:, None, None]
            return super().force(t, within) * drug(t, within, rounds, reached)[0] * (1 - vaccinated)

        def field(self, t, y, within):
            change = super().field(t, y, within)
            cleared = drug(t, within, rounds, reached)[1] * self.split(y)[0][2:5]
            self.split(change)[0][2:5] -= cleared
            self.split(change)[0][0] += cleared.sum(axis=0)
            return change

    flat = Protected(20, 0.4, [0, 1, 2, 5, 10], 2, nets=0.3).solve(
        130, 1e-7, 1e-12, stops=[20, 21, 50, 51, 91.25]
    )
    measures = [chemoprevention(start=20, rounds=2, unit_cost=1), vaccine(coverage=0.6, unit_cost=4)]
    model = models.imperial(20, 0.4, [0, 1, 2, 5, 10], 2, nets=0.3, interventions=measures, net_cost=3)
    run = solve(model, (0, 130))
    for day in (30, 70, 130):
        found = [
            run(day)[name] for name in ("prevalence_2_10", "clinical_under_5", "clinical_all", "annual_eir")
        ]
        np.testing.assert_allclose(found, flat.report(day), rtol=2e-4)
    people = flat.split(flat.start)[0][:6].sum(axis=(0, 2, 3))
    doses = 2 * 0.8 * (0.75 * people[0] + people[1] + people[2]), 3 * 0.6 * 130 * people[0] / 365
    assert run.total("cost")[-1] == pytest.approx(3 * 0.3 + doses[0] + 4 * doses[1], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("product", "expected"), [("RTS,S", [0.730, 0.418, 0.302, 0.225]), ("R21", [0.812, 0.714, 0.660, 0.581])]
)
def test_a_thin_age_group_has_the_vaccines_mean_efficacy(product, expected):
    edges = [0, *np.ravel([[1 + day / 365, 1 + (day + 0.01) / 365] for day in (0, 180, 365, 730)])]
    model = village(age_groups(hosts.sis(), edges), vaccine(coverage=1, product=product, age=1, booster=None))
    factors = solve(model, (1000, 1000.001))(1000)["vaccine.infection_factor_by_age"]
    assert 1 - factors[1::2] == pytest.approx(expected, abs=6e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("product", "stop"), [("R21", np.inf), ("RTS,S", 1000), ("R21", 300)])
def test_a_groups_protection_is_the_mean_over_its_children(product, stop):
    measure = vaccine(coverage=0.9, product=product, age=0.5, booster=1.5, start=100, stop=stop, unit_cost=2)
    run = solve(village(by_age(), measure), (0, 4000), t_eval=[50, 400, 1500, 4000])
    grid = np.r_[0, np.geomspace(0.5, 4000, 200)]
    curves = sampled_efficacy(product, grid), sampled_efficacy(product, grid, is_booster=True)
    age = np.arange(0.125, 5000, 0.25)
    since, since_booster = age - 182.5, age - 730
    density = np.r_[1 / 365, 1 / 730, 1 / 1095, MU][group := np.digitize(age / 365, EDGES) - 1]
    density = density * np.exp(-MU * np.maximum(age - 6 * 365, 0))
    for t, found in zip(run.t, run["vaccine.infection_factor_by_age"].T, strict=True):
        is_vaccinated = (since >= 0) & (t - since >= 100) & (t - since < stop)
        boosted = 0.8 * ((since_booster >= 0) & (t - since_booster < stop))
        efficacy = (1 - boosted) * np.interp(since, grid, curves[0]) + boosted * np.interp(
            since_booster, grid, curves[1]
        )
        expected = 0.9 * np.bincount(group, is_vaccinated * efficacy * density / 4)
        np.testing.assert_allclose(1 - found, expected, atol=5e-4)
    end = min(stop, 4000)
    doses = 3 * PEOPLE[0] / 365 * (end - 100) + 0.8 * PEOPLE[1] / 730 * max(end - 100 - 547.5, 0)
    assert run.total("cost")[-1] == pytest.approx(2 * 0.9 * doses, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: by_age(hosts.seir()),
        lambda: by_age(hosts.vivax()),
        lambda: biting_classes(by_age(), [0.2, 0.8], [4, 1]),
        lambda: by_age(biting_classes(hosts.seir(), [0.2, 0.8], [4, 1])),
    ],
)
def test_measures_that_reach_nobody_change_nothing_in_a_host_whose_values_were_changed(make):
    host = make().with_params({"*.recovery": 0.02, "age_0_to_age_1": 0.01})
    host = pickle.loads(pickle.dumps(host.with_states({host.state_names[0]: 3.0})))
    others = importation(), mass_treatment(start=30)
    plain = solve(village(host, *others), (0, 100), rtol=1e-9)
    idle = solve(
        village(host, *others, chemoprevention(coverage=0), vaccine(coverage=0)), (0, 100), rtol=1e-9
    )
    np.testing.assert_allclose(idle.y[:, -1], plain.y[:, -1], rtol=1e-6)


@pytest.mark.slow
def test_derivatives_by_the_measures_timing_match_differences():
    model = village(
        age_groups(hosts.sis(), [0, 5]), chemoprevention(start=30, rounds=2, every=150), vaccine(start=9)
    )
    names = ["chemoprevention.start", "spacing", "every", "vaccine.start", "age"]
    run = solve(model, (0, 260), wrt=names, rtol=1e-8)
    for name in names:
        values = model.params[name] + np.array([-1e-3, 1e-3])
        low, high = (
            solve(model, (0, 260), params={name: x}, rtol=1e-10)["host.infectious"][-1] for x in values
        )
        assert run.sensitivity("host.infectious", name)[-1] == pytest.approx((high - low) / 2e-3, rel=1e-3)


@pytest.mark.slow
def test_the_measures_serve_patches_and_survive_saving(tmp_path):
    measures = [chemoprevention(start=30, unit_cost=1).with_params({"coverage": 0.5}), vaccine(unit_cost=3)]
    save(village(by_age(), *measures), tmp_path / "model.json")
    one = solve(load(tmp_path / "model.json"), (0, 100), rtol=1e-8)
    boxes = {"vector": vectors.ross_macdonald(population=2000), "environment": environments.constant()}
    two = solve(patches(np.eye(2), host=by_age(), **boxes, interventions=measures), (0, 100), rtol=1e-8)
    assert two(100)["patch1.host.prevalence"] == pytest.approx(one(100)["host.prevalence"], rel=1e-6)
    assert two.total("cost")[-1] == pytest.approx(2 * one.total("cost")[-1])
    assert two(30.5)["patch0.chemoprevention.clearance_by_age"][1] == pytest.approx(-np.log(1 - 0.5 * 0.9))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: village(hosts.sis(), vaccine()),
            "vaccine is aimed at some ages, but the host has no age groups",
        ),
        (lambda: models.seir_direct([chemoprevention()]), "chemoprevention is aimed at some ages"),
        (
            lambda: village(by_age(own_sis(infected=[])), chemoprevention()),
            "List them in the host's infected=",
        ),
        (lambda: village(by_age(), vaccine()).replace(vaccine=vaccine()), r"by age \(0, 1, 3, 6\)"),
        (lambda: chemoprevention(ages=(5, 0.25)), "ages must be .* in increasing order"),
        (lambda: chemoprevention(ages=5), "ages must be two ages in years"),
        (lambda: chemoprevention(ages=(90, 1825)), "ages are in years"),
        (lambda: chemoprevention(drug="CQ"), "drug must be one of 'SP-AQ', 'DHA-PQP', 'AL', not 'CQ'"),
        (lambda: chemoprevention(rounds=2.5), "rounds must be a whole number"),
        (lambda: chemoprevention(rounds=14), "14 rounds that are 30 days apart do not fit"),
        (lambda: chemoprevention(coverage=80), "For 80%, write 0.8"),
        (lambda: vaccine(product="X"), "product must be one of 'RTS,S', 'R21', not 'X'"),
        (lambda: vaccine(age=274), "age must be from 0 to 150"),
        (lambda: vaccine(start=10, stop=5), "stop must not come before start"),
    ],
)
def test_impossible_measures_are_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("is_by_machine", [False, True])
def test_a_host_keeps_its_ages_when_it_is_stratified(is_by_machine, tmp_path):
    moving = ContinuousMachine(
        states={"a": 3, "b": 7}, flows=lambda u, x, p, t: {"moved": Flow("a", "b", 0.01 * u.a)}
    )
    host = by_age().with_params({"recovery": 0.02})
    divided = stratify(host, moving) if is_by_machine else stratify(host, ["a", "b"], shares=[0.3, 0.7])
    save(pickle.loads(pickle.dumps(divided)), tmp_path / "host.json")
    whole, parts = (
        solve(village(each, chemoprevention(coverage=0.8)), (0, 300), t_eval=[250, 300])["host.prevalence"]
        for each in (host, load(tmp_path / "host.json"))
    )
    assert parts == pytest.approx(whole, rel=1e-4)


@pytest.mark.slow
def test_an_imperial_host_keeps_its_ages_and_immunity_through_stratify_and_replace():
    host = hosts.imperial(ages=[0, 2, 5, 10], biting_classes=1)
    divided = stratify(host, ["a", "b"], shares=[0.5, 0.5])
    whole, parts = (solve(each, (0, 30), inputs={"eir": 0.02}) for each in (host, divided))
    for name in ("annual_eir", "cases", "prevalence_2_10"):
        assert parts[name][-1] == pytest.approx(whole[name][-1], rel=1e-4)
    replaced = divided.replace(b=host.with_params({"population": 500}))
    assert "vaccine" in village(replaced, vaccine(coverage=0.8)).parts
