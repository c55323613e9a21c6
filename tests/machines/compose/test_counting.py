"""Flows with `each=`: individuals are conserved across wires, in every method of stochastic simulation."""

import numpy as np
import pytest
from scipy import stats

import wiredyn as wd
from wiredyn import Flow

Cases = wd.PortType("cases a day", additive=True)
METHODS = [{"method": "exact"}, {"method": "leap"}, {"method": "binomial", "dt": 0.5}]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda each: each["method"])


def ill(people=5, **wait):
    def flows(u, x, p, t):
        return {"onsets": Flow("I", "R", **wait) if wait else Flow("I", "R", 0.5 * u.I)}

    return wd.ContinuousMachine(states={"I": people, "R": 0}, outputs={"onsets": Cases}, flows=flows)


def reporting_flows(u, x, p, t):
    return {"reported": Flow(None, "C", each=x.onsets, share=p.share)}


def reporter(share=1.0):
    return wd.ContinuousMachine(
        inputs={"onsets": Cases},
        states={"C": 0},
        outputs={"reported": Cases},
        params={"share": share},
        flows=reporting_flows,
        readout=lambda u, x, p, t: {},
    )


def simulated(machine, method=METHODS[0], runs=2000, **more):
    return wd.simulate(machine, (0, 80), runs=runs, seed=1, t_eval=[2, 80], **method, **more)


def assert_binomial(counts, trials, probability):
    observed = np.bincount(counts.astype(int), minlength=trials + 1)
    expected = len(counts) * stats.binom(trials, probability).pmf(np.arange(trials + 1))
    assert stats.chisquare(observed, expected).pvalue > 1e-3


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("wait", [{}, {"after": 3}, {"after": 3, "stages": 2}], ids=str)
def test_five_onsets_are_five_reports_or_a_binomial_share_of_them(method, wait):
    machine = wd.wire({"people": ill(**wait), "clinic": reporter()})
    runs = simulated(machine, method)
    assert (runs["C"] == runs["R"]).all()
    assert (runs["C"][:, -1] == 5).all()
    assert (runs.total("onsets") == runs["R"]).all()
    some = simulated(machine, method, params={"share": 0.4})
    assert (some["C"] <= some["R"]).all()
    assert (some.total("reported") == some["C"]).all()
    assert_binomial(some["C"][:, -1], 5, 0.4)
    assert wd.solve(machine, (0, 80), params={"share": 0.4})["C"][-1] == pytest.approx(2, rel=1e-5)


def test_a_cohort_that_ends_its_wait_at_once_is_reported():
    machine = wd.wire({"people": ill(0, after=3), "clinic": reporter(0.4)})
    arrival = wd.Event(at=1, effect=lambda u, x, p, t: {"I": u.I + 5})
    assert wd.solve(machine, (0, 9), events=arrival)["C"][-1] == pytest.approx(2)


@pytest.mark.slow
def test_noise_on_the_leading_flow_is_shared():
    def flows(u, x, p, t):
        return {"onsets": Flow("I", "R", 0.1 * u.I, noise=0.5)}

    people = wd.ContinuousMachine(states={"I": 1000, "R": 0}, outputs={"onsets": Cases}, flows=flows)
    runs = simulated(wd.wire({"people": people, "clinic": reporter()}), METHODS[2], runs=20)
    assert (runs["C"] == runs["R"]).all()


@every_method
def test_a_chain_through_nesting_and_strata(method):
    people = wd.stratify(ill(6), ["child", "adult"], shares=[0.5, 0.5])
    village = wd.wire({"people": people}, outputs={"onsets": Cases})
    clinics = wd.stratify(reporter(), ["near", "far"], shares=[0.25, 0.75])
    ministry = reporter(0.5).with_ports({"onsets": "reported", "reported": "published"})
    runs = simulated(wd.wire({"village": village, "clinics": clinics, "ministry": ministry}), method)
    assert (runs["clinics.C"] == runs["R"]).all()
    assert_binomial(runs["near.C"][:, -1], 6, 0.25)
    assert (runs["ministry.C"] <= runs["clinics.C"]).all()
    assert_binomial(runs["ministry.C"][:, -1], 6, 0.5)


def test_of_two_flows_with_one_formula_the_named_one_leads():
    def flows(u, x, p, t):
        return {"recovered": Flow("I", "R", 0.5 * u.I), "onsets": Flow("I", "D", 0.5 * u.I)}

    people = wd.ContinuousMachine(states={"I": 9, "R": 0, "D": 0}, outputs={"onsets": Cases}, flows=flows)
    runs = simulated(wd.wire({"people": people, "clinic": reporter()}), runs=50)
    assert (runs["C"] == runs["D"]).all()


@every_method
def test_a_follower_takes_only_those_who_are_there(method):
    def flows(u, x, p, t):
        return {"used": Flow("stock", "given", each=x.onsets), "spoilt": Flow("stock", None, 0.1 * u.stock)}

    store = wd.ContinuousMachine(inputs={"onsets": Cases}, states={"stock": 3, "given": 0}, flows=flows)
    runs = simulated(wd.wire({"people": ill(20), "store": store}), method, runs=200)
    assert (runs["stock"] >= 0).all()
    assert (runs["given"][:, -1] + runs.total("spoilt")[:, -1] == 3).all()


def test_each_element_of_an_array_follows_its_own_events():
    def flows(u, x, p, t):
        return {"onsets": Flow("I", "R", 0.5 * u.I)}

    def following(u, x, p, t):
        return {"reported": Flow(None, "C", each=x.onsets, share=np.array([1, 0]))}

    people = wd.ContinuousMachine(states={"I": [3, 4], "R": 0}, outputs=["onsets"], flows=flows)
    clinic = wd.ContinuousMachine(inputs=["onsets"], states={"C": [0, 0]}, flows=following)
    runs = simulated(wd.wire({"people": people, "clinic": clinic}), runs=20)
    assert (runs["C"][..., -1] == [3, 0]).all()


@pytest.mark.slow
def test_many_copies_of_a_box_keep_their_events_apart():
    people = ill(after=3, stages=2)
    boxes = {f"people{k}": people for k in range(60)} | {f"clinic{k}": reporter() for k in range(60)}
    machine = wd.wire(boxes, [(f"people{k}.onsets", f"clinic{k}.onsets") for k in range(60)])
    runs = simulated(machine, runs=3)
    assert (runs["*.C"] == runs["*.R"]).all()
    assert wd.solve(machine, (0, 80))["*.I"].shape[0] == 60


def vaccination():
    def flows(u, x, p, t):
        return {"vaccinated": Flow("U", "V", 0.3 * u.U)}

    return wd.ContinuousMachine(states={"U": 1, "V": 0}, outputs={"vaccinated": Cases}, flows=flows)


@pytest.mark.slow
@every_method
def test_a_machine_that_is_stratified_by_another_keeps_its_counts(method):
    inside = wd.stratify(wd.wire({"people": ill(), "clinic": reporter()}), vaccination())
    doses = reporter().with_ports({"onsets": "vaccinated"})
    runs = simulated(wd.wire({"town": inside, "doses": doses}), method, runs=50)
    assert (runs["town.C"] == runs["R"]).all()
    assert (runs["doses.C"] == runs["V"]).all()

    def arriving(u, x, p, t):
        return {"arrived": Flow(None, "N", each=x.onsets), "left": Flow("N", None, 0 * u.N)}

    ward = wd.ContinuousMachine(inputs={"onsets": Cases}, states={"N": 4}, flows=arriving)
    runs = simulated(wd.wire({"people": ill(), "ward": wd.stratify(ward, vaccination())}), method, runs=50)
    assert (runs["N"] == 4 + runs["R"]).all()


@pytest.mark.parametrize("host", [wd.hosts.sis, wd.hosts.seir, wd.hosts.vivax])
def test_the_librarys_incidence_is_a_sum_of_flows(host):
    def flows(u, x, p, t):
        return {"reported": Flow(None, "C", each=x.incidence)}

    clinic = wd.ContinuousMachine(inputs=["incidence"], states={"C": 0}, flows=flows)
    machine = wd.wire({"host": host(), "clinic": clinic}, inputs=["eir", "importation"])
    runs = simulated(machine, runs=5, inputs={"eir": 0.01, "importation": 0.001})
    infections = [name for name, flow in machine.flows.items() if flow.is_infection]
    assert runs["C"].min() > 0
    assert (runs["C"] == sum(map(runs.total, infections))).all()
    assert (runs["C"] == runs.total("incidence")).all()


def test_any_other_feed_is_an_ordinary_rate_with_a_warning():
    weighted = wd.wire({"people": ill(), "clinic": reporter()}, [("people.onsets", "clinic.onsets", 2)])
    for machine, more in [(weighted, {}), (reporter(), {"inputs": {"onsets": 0.125}})]:
        with pytest.warns(UserWarning, match="reported has each=.*independent"):
            counts = simulated(machine, **more)["C"][:, -1]
        assert counts.mean() == pytest.approx(10, rel=0.05)
        assert counts.std() > 2


def test_the_end_of_a_fixed_wait_is_no_ordinary_rate():
    def flows(u, x, p, t):
        return {"reported": Flow(None, "C", x.onsets)}

    clinic = wd.ContinuousMachine(inputs=["onsets"], states={"C": 0}, flows=flows)
    with pytest.raises(ValueError, match=r"clinic\.reported reads the rate of people\.onsets"):
        simulated(wd.wire({"people": ill(after=3), "clinic": clinic}))


@pytest.mark.parametrize("run", [wd.solve, wd.simulate])
def test_a_share_above_one_is_refused(run):
    with pytest.raises(
        (ValueError, wd.SolveError), match=r"share of the flow (clinic\.)?reported must be from 0 to 1"
    ):
        run(wd.wire({"people": ill(), "clinic": reporter(1.5)}), (0, 9))


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (
            lambda x: Flow(None, "C", each=x.k, share=1.5),
            "share of the flow odd must be from 0 to 1, not 1.5",
        ),
        (lambda x: Flow(None, "C", x.k, share=0.5), "odd has a share, which goes with each="),
        (lambda x: Flow(None, "C", x.k, each=x.k), "odd needs either.*With each=, it has neither"),
        (lambda x: Flow(None, "C", each=x.k, noise=1), "odd has noise, which goes with a rate"),
    ],
)
def test_bad_arguments_are_refused_by_name(flow, message):
    machine = wd.ContinuousMachine(inputs=["k"], states={"C": 0}, flows=lambda u, x, p, t: {"odd": flow(x)})
    with pytest.raises((TypeError, ValueError), match=message):
        wd.solve(machine, (0, 1), inputs={"k": 1})


def test_sbml_has_the_same_equations_after_a_fixed_wait(tmp_path):
    def flows(u, x, p, t):
        return {"arrived": Flow(None, "I", 2.0), "onsets": Flow("I", None, after=3)}

    people = wd.ContinuousMachine(
        states={"I": 6}, outputs={"onsets": Cases}, flows=flows, readout=lambda u, x, p, t: {}
    )
    wd.to_sbml(wd.wire({"people": people, "clinic": reporter(0.4)}), tmp_path / "model.xml")
    assert wd.solve(wd.from_sbml(tmp_path / "model.xml"), (0, 10))["C"][-1] == pytest.approx(8)
