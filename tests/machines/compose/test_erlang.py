"""Erlang stages, against the gamma distribution and against chains that are written out by hand."""

import pickle

import numpy as np
import pytest
from scipy import stats

import wiredyn as wd
from machines.compose.inline import system_of
from machines.present.flowchart.chart import chart_of
from wiredyn import Flow, infection

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def incubating(stages=4, start=0.0, inflow=0.0, death=0.0, **more):
    def flows(u, x, p, t):
        return {
            "entered": Flow(None, "E", p.inflow),
            "matured": Flow("E", "I", after=p.wait, speed=p.speed, stages=stages),
            "died": Flow("E", None, p.death * u.E),
        }

    params = {"wait": 10.0, "speed": 1.0, "inflow": inflow, "death": death}
    return wd.ContinuousMachine(states={"E": start, "I": 0.0}, params=params, flows=flows, **more)


def add(amount, at=0):
    return wd.Event(at=at, effect=lambda u, x, p, t: {"E": u.E + amount})


@pytest.mark.parametrize("stages", [1, 2, 5])
@pytest.mark.parametrize("speed", [1, 2.5])
def test_those_who_enter_together_leave_at_gamma_distributed_times(stages, speed):
    times = np.linspace(1, 30, 8)
    run = wd.solve(
        incubating(stages), (0, 30), params={"speed": speed}, events=add(100), t_eval=times, **TIGHT
    )
    wait = stats.gamma(stages, scale=10 / speed / stages)
    assert run["I"] == pytest.approx(100 * wait.cdf(times), abs=1e-6)
    assert run["E"] == pytest.approx(100 * wait.sf(times), abs=1e-6)
    assert run["matured"] == pytest.approx(100 * wait.pdf(times), abs=1e-6)


def test_other_flows_take_from_every_stage_and_are_read_as_totals():
    machine = incubating(inflow=1, death=0.1, outputs=["E", "died", "matured"])
    run = wd.solve(machine, (0, 300), **TIGHT)
    survival = (1 + 0.1 * 10 / 4) ** -4
    assert run["matured"][-1] == pytest.approx(survival)
    assert run["died"][-1] == pytest.approx(1 - survival)
    assert run["E"][-1] == pytest.approx((1 - survival) / 0.1)
    assert run.total("died")[-1] + run["E"][-1] + run["I"][-1] == pytest.approx(300)
    assert list(run.to_pandas(["E", "E[3]"])) == ["E", "E[3]"]
    assert not machine.model.spec.delayed


def test_a_flow_that_is_not_proportional_takes_from_the_stages_by_their_sizes():
    def flows(u, x, p, t):
        return {"left": Flow("E", "I", after=1e9, stages=3), "culled": Flow("E", None, np.sqrt(u.E))}

    machine = wd.ContinuousMachine(states={"E": 0, "I": 0}, flows=flows)
    run = wd.solve(machine, (0, 10), {"E": [50, 30, 20]}, **TIGHT)
    assert run.y[:3, -1] == pytest.approx([12.5, 7.5, 5])


@pytest.mark.parametrize("start", [12.0, lambda p: 1.2 * p.wait])
def test_the_first_members_are_spread_evenly(start):
    machine = incubating(start=start, inflow=1.2)
    assert machine.initial_state() == pytest.approx([3, 3, 3, 3, 0])
    assert wd.solve(machine, (0, 7))["E"][-1] == pytest.approx(12)
    assert machine.with_states({"E": 8}).initial_state() == pytest.approx([2, 2, 2, 2, 0])


@pytest.mark.parametrize("is_the_boxes", [False, True])
@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        (lambda E: 0.5 * E + 7, [27, 15, 10, 5]),
        (lambda E: E - 50, [20, 15, 10, 5]),
        (lambda E: 9, [9, 0, 0, 0]),
        (lambda E: np.minimum(E, 10), [4, 3, 2, 1]),
    ],
)
def test_an_event_scales_the_stages_and_adds_to_the_first(is_the_boxes, effect, expected):
    event = wd.Event(at=1, effect=lambda u, x, p, t: {"E": effect(u.E)})
    machine = incubating(events=[event] if is_the_boxes else [])
    run = wd.solve(
        machine, (0, 2), {"E": [40, 30, 20, 10]}, {"speed": 0}, events=[] if is_the_boxes else event
    )
    assert run.y[:4, -1] == pytest.approx(expected)


def test_an_array_has_stages_for_each_element():
    machine = wd.ContinuousMachine(
        states={"E": wd.State([0, 0], labels=["wild", "resistant"]), "I": 0},
        flows=lambda u, x, p, t: {"matured": Flow("E", "I", after=np.array([5, 10]), stages=3)},
    )
    run = wd.solve(machine, (0, 6), events=add(np.array([10, 20])), **TIGHT)
    left = [10, 20] * stats.gamma(3, scale=np.array([5, 10]) / 3).sf(6)
    assert run["E"][:, -1] == pytest.approx(left)
    assert run["E[resistant]"][-1] == run["E[1]"][-1] == pytest.approx(left[1])
    assert list(run.to_pandas("E")) == ["E[wild]", "E[resistant]"]
    assert run["I"][-1] == pytest.approx(30 - left.sum())
    assert machine.with_states({"E[wild]": 6}).initial_state() == pytest.approx([2, 2, 2, 0, 0, 0, 0])


def test_a_move_between_levels_keeps_the_stage():
    aged = wd.stratify(incubating(), ["a", "b"], moves={("a", "b"): 0.3})
    run = wd.solve(aged, (0, 12), {"a.E[0]": 100}, **TIGHT)
    assert run["I"][-1] == pytest.approx(100 * stats.gamma(4, scale=2.5).cdf(12))
    assert run["*.E"][:, -1] / run["E"][-1] == pytest.approx([np.exp(-3.6), 1 - np.exp(-3.6)])


def test_a_box_at_a_junction_gets_the_stages_and_loses_them_again():
    def other(u, x, p, t):
        return {"added": Flow(None, "X", 1.0), "killed": Flow("X", None, 0.1 * u.X)}

    spray = wd.wire({"inner": wd.ContinuousMachine(states={"X": None}, flows=other)})
    both = wd.wire({"stage": incubating(), "spray": spray}, junctions={"E": ["stage.E", "spray.X"]})
    for stages in (4, 2, 1):
        machine = pickle.loads(pickle.dumps(both.replace(stage=incubating(stages))))
        run = wd.solve(machine, (0, 300), **TIGHT)
        assert run["matured"][-1] == pytest.approx((1 + 1 / stages) ** -stages)
        assert run["killed"][-1] == pytest.approx(0.1 * run["E"][-1])
    with pytest.raises(wd.WiringError, match=r"a\.E, b\.E, which each have a flow with stages"):
        wd.wire({"a": incubating(), "b": incubating()}, junctions={"E": ["a.E", "b.E"]})


def seir(stages):
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "E", infection(p.beta * u.S * u.I / 1000)),
            "onset": Flow("E", "I", after=10, stages=stages),
            "recovered": Flow("I", "S", 0.09 * u.I),
            "born": Flow(None, "S", 10.0),
            **{f"died_{name}": Flow(name, None, 0.01 * u[name]) for name in "SEI"},
        }

    states = {"S": 990, "E": 0, "I": 10}
    return wd.ContinuousMachine(states=states, params={"beta": 0.3}, flows=flows, infected=["E", "I"])


def test_r0_and_the_equilibrium_have_the_erlang_survival():
    machine = seir(4)
    r0 = 3 * (1 + 0.1 / 4) ** -4
    assert wd.r0(machine) == pytest.approx(r0)
    endemic = wd.equilibrium(machine)
    assert endemic["S"] == pytest.approx(1000 / r0)
    assert endemic["S"] + endemic["E"] + endemic["I"] == pytest.approx(1000)
    assert wd.solve(machine, (0, 3), endemic, **TIGHT)["I"][-1] == pytest.approx(endemic["I"], rel=1e-8)


def test_a_total_has_sensitivities():
    run = wd.solve(incubating(inflow=2), (0, 200), wrt=["wait"], **TIGHT)
    assert run.sensitivity("E", "wait")[-1] == pytest.approx(2)


@pytest.mark.parametrize(("stages", "expected"), [(1, 22.5), (4, 18.432)])
def test_the_librarys_vector_takes_stages(stages, expected):
    def number(vector):
        model = wd.assemble(
            host=wd.hosts.sis(), vector=vector, environment=wd.environments.constant(mortality=0.1)
        )
        return wd.r0(model, through="host")

    fixed = number(wd.vectors.sei())
    assert number(wd.vectors.sei(stages=stages)) / fixed == pytest.approx(expected / (45 / np.e))


def test_mosquitoes_with_stages_disperse_between_like_patches_without_effect():
    boxes = {
        "host": wd.hosts.sis(),
        "vector": wd.vectors.sei(stages=3),
        "environment": wd.environments.constant(),
    }
    both = wd.patches(np.eye(2), **boxes, dispersal=[[0, 0.1], [0.1, 0]])
    assert wd.r0(both) == pytest.approx(wd.r0(wd.assemble(**boxes)))


def test_tables_and_sweeps_hold_the_totals():
    machine = incubating(inflow=2)
    assert wd.solve(machine, (0, 200)).to_pandas().iloc[-1].to_dict() == pytest.approx({"E": 20, "I": 380})
    over = {"wait": [5, 10]}
    for swept in (
        wd.sweep(wd.solve, machine, (0, 200), over=over),
        wd.sweep(lambda machine, params: wd.solve(machine, (0, 200), params=params), machine, over=over),
    ):
        assert swept["E"].values[:, -1] == pytest.approx([10, 20], rel=1e-4)
        assert swept["I"].values[:, -1] == pytest.approx([390, 380], rel=1e-4)
    runs = wd.simulate(machine, (0, 20), runs=2, seed=1)
    assert (runs.to_xarray()["E"].values == runs["E"]).all()


def test_the_chart_shows_the_mean_wait_and_the_stages():
    arrows = chart_of(incubating().model.spec, system_of).arrows
    assert {arrow.target: arrow.text for arrow in arrows if arrow.source == "E"} == {
        "I": "after wait/speed, in 4 stages",
        None: "death·E",
    }


def test_sbml_has_the_same_numbers(tmp_path):
    machine = seir(3)
    wd.to_sbml(machine, tmp_path / "model.xml")
    read = wd.solve(wd.from_sbml(tmp_path / "model.xml"), (0, 50), **TIGHT)
    assert read["I"][-1] == pytest.approx(wd.solve(machine, (0, 50), **TIGHT)["I"][-1])


@pytest.mark.parametrize("stages", [0, -1, 2.5, "3", True, np.nan, [2]])
def test_stages_must_be_a_positive_whole_number(stages):
    with pytest.raises((TypeError, ValueError), match="stages of the flow matured must be a whole number"):
        incubating(stages)


@pytest.mark.parametrize(
    ("flows", "more", "message"),
    [
        (lambda u, p: {"f": Flow("E", "I", after=1, stages=p.k)}, {}, "f set how many states"),
        (lambda u, p: {"f": Flow("E", "I", u.E, stages=2)}, {}, "f has stages, which goes with after="),
        (lambda u, p: {n: Flow("E", "I", after=1, stages=2) for n in "fg"}, {}, "f and g both leave E"),
        (
            lambda u, p: {"f": Flow("E", "I", after=1, stages=2), "g": Flow("E", "I", after=1)},
            {},
            "g has a fixed wait, but E is divided into 2",
        ),
        (
            lambda u, p: {"f": Flow("E", "I", after=1, stages=2)},
            {"dynamics": lambda u, x, p, t: {"E": 1}},
            "dynamics changes E",
        ),
        (lambda u, p: {"f": Flow("E", "I", after=-p.k, stages=2)}, {}, "must be above 0"),
    ],
)
def test_what_has_no_meaning_is_refused(flows, more, message):
    with pytest.raises(Exception, match=message):
        machine = wd.ContinuousMachine(
            states={"E": 1, "I": 0}, params={"k": 2}, flows=lambda u, x, p, t: flows(u, p), **more
        )
        wd.solve(machine, (0, 1))
