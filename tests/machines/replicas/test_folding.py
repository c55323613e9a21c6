"""Many equal boxes are composed and compiled as arrays, and must mean what they mean one by one."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from machines import ContinuousMachine, DelayMachine, Event, Flow, Series, infection, oapply, r0, solve
from machines.compose.inline import system_of
from machines.replicas import folding
from machines.replicas.passes import unfolded_passes
from machines.replicas.unfolding import folded_form
from machines.transform.findings import Nodes, Unchanged
from machines.transform.passes import run_passes
from wiring import Diagram, Port, WiringError

COUNT = 24
TIMES = np.linspace(0, 12, 7)
RANDOM = np.random.default_rng(0)
# Most boxes have a few wires in, the first has one from nearly all, and the last has none.
WEIGHTS = RANDOM.uniform(0.1, 0.5, (COUNT, COUNT)) * (RANDOM.uniform(size=(COUNT, COUNT)) < 0.12)
WEIGHTS[0, 1:], WEIGHTS[-1] = 0.01, 0
RATES, WAITS = RANDOM.uniform(0.2, 0.6, COUNT), RANDOM.choice([2.0, 2.5, 3.0], COUNT)
PORTS = {"inputs": {"force": Port(default=0.05)}, "outputs": ["I"]}
SEASON = Series([-20, 0, 5, 20], [1.0, 2.0, 0.5, 1.0])


def infectious(u, *_):
    return [u.I]


def sis(factor=lambda p, t: 1, **more):
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", infection(factor(p, t) * x.force * u.S)),
            "recovered": Flow("I", "S", p.rate * u.I),
        }

    states = {"S": 0.9, "I": lambda p: 0.2 * p.rate}
    params = {"rate": 0.3, "wait": 2.0}
    return ContinuousMachine(
        **PORTS, states=states, params=params, flows=flows, readout=infectious, infected=["I"], **more
    )


def waiting(deaths=lambda u, x, t: 0.1, speed=lambda t: 1):
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "E", x.force * u.S),
            "onset": Flow("E", "I", after=p.wait, speed=speed(t)),
            "died": Flow("E", None, deaths(u, x, t) * u.E),
            "recovered": Flow("I", "S", p.rate * u.I),
        }

    states, params = {"S": 0.8, "E": 0.1, "I": 0.1}, {"rate": 0.3, "wait": 2.0}
    return ContinuousMachine(**PORTS, states=states, params=params, flows=flows, readout=infectious)


def lagged(dynamics, readout=infectious):
    return DelayMachine(
        **PORTS,
        states={"I": 0.1},
        params={"rate": 0.3, "wait": 2.0},
        dynamics=dynamics,
        readout=readout,
        history=lambda p, t: [0.1 + 0.01 * p.rate * np.sin(t)],
    )


def network(boxes):
    diagram = Diagram(inputs={"outside": Port(default=0.01)}, outputs=["total"])
    for i in range(COUNT):
        diagram.add_box(f"b{i}", **PORTS)
        diagram.add_wire(f"b{i}.I", "total")
    diagram.add_wires((f"b{j}.I", f"b{i}.force", WEIGHTS[i, j]) for i, j in np.argwhere(WEIGHTS))
    diagram.add_wire("outside", "b3.force")
    model = oapply(diagram, [boxes[i % len(boxes)] for i in range(COUNT)])
    return model.with_params({"*.rate": RATES, "*.wait": WAITS})


@pytest.fixture(autouse=True)
def _kinds_of_few(monkeypatch):
    monkeypatch.setattr(folding, "_FEWEST_BOXES", 10)
    monkeypatch.setattr(folding, "_FEWEST_OF_A_KIND", 2)


def one_by_one(monkeypatch, boxes):
    with monkeypatch.context() as patch:
        patch.setattr(folding, "_FEWEST_BOXES", 10 * COUNT)
        model = network(boxes)
        assert not system_of(model.model.spec).folded
    return model


def test_a_network_follows_its_flat_equations():
    model, outside = network([sis()]), np.where(WEIGHTS.any(axis=1), 0, 0.05)
    outside[3] = 0.01

    def field(t, y):
        S, I = y.reshape(2, -1)
        net = (WEIGHTS @ I + outside) * S - RATES * I
        return np.append(-net, net)

    start = np.append(np.full(COUNT, 0.9), 0.2 * RATES)
    S, I = solve_ivp(field, (0, 12), start, t_eval=TIMES, rtol=1e-11, atol=1e-13).y.reshape(2, COUNT, -1)
    solution = solve(model, (0, 12), t_eval=TIMES, rtol=1e-9)
    assert solution["*.I"] == pytest.approx(I, rel=1e-6)
    assert solution["total"] == pytest.approx(I.sum(axis=0), rel=1e-6)
    assert solution["*.infected"] == pytest.approx((WEIGHTS @ I + outside[:, None]) * S, rel=1e-6)
    # Nothing has needed a node for each number.
    assert not isinstance(solution.reader.system.graph.nodes, list)
    assert solve(model, (0, 12), t_eval=TIMES, method="BDF")["*.I"] == pytest.approx(I, rel=1e-3)
    assert solve(pickle.loads(pickle.dumps(model)), (0, 12))["b5.I"][-1] == pytest.approx(I[5, -1], rel=1e-4)


KINDS = {
    "a switch in each": lambda: [sis(lambda p, t: np.where(t < p.wait, 1.0, 0.3))],
    "a table and a pulse": lambda: [sis(lambda p, t: SEASON(t) + np.exp(-((t - 6) ** 2)))],
    "a wait": lambda: [waiting()],
    "two kinds": lambda: [waiting(lambda u, x, t: x.force), sis()],
    "a speed": lambda: [waiting(speed=lambda t: 1 + 0.2 * np.sin(t))],
    "a lagged input": lambda: [lagged(lambda u, x, h, p, t: [h.inputs(t - p.wait).force - p.rate * u.I])],
    "an integral": lambda: [lagged(lambda u, x, h, p, t: [0.2 * h.inputs.integral(t - p.wait).force - u.I])],
    "a lag that a state sets": lambda: [
        lagged(lambda u, x, h, p, t: [h.inputs(t - 1 - u.I**2).force - p.rate * u.I])
    ],
    "a lag of a lag": lambda: [
        lagged(
            lambda u, x, h, p, t: [h.inputs(t - p.wait).force - u.I],
            lambda u, x, h, p, t: [h(t - p.wait / 2).I],
        )
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_folding_changes_no_result(kind, monkeypatch):
    folded, plain = network(KINDS[kind]()), one_by_one(monkeypatch, KINDS[kind]())
    assert system_of(folded.model.spec).folded
    end = 1.2 if kind in ("a speed", "a lag that a state sets") else 12
    ours, theirs = (solve(model, (0, end), t_eval=TIMES * end / 12, rtol=1e-8) for model in (folded, plain))
    assert ours.y == pytest.approx(theirs.y, rel=1e-6, abs=1e-8)
    assert ours["total"] == pytest.approx(theirs["total"], rel=1e-6)


@pytest.mark.slow
def test_lags_reach_along_two_wires(monkeypatch):
    def chain():
        diagram = Diagram()
        for i in range(2 * COUNT):
            diagram.add_box(f"b{i}", **PORTS)
        for i, j in np.argwhere(WEIGHTS + np.eye(COUNT)):
            diagram.add_wire(f"b{j}.I", f"b{COUNT + i}.force", WEIGHTS[i, j] + 0.1)
            diagram.add_wire(f"b{COUNT + i}.I", f"b{j}.force", 0.1 * WEIGHTS[i, j] + 0.01)
        relay = ContinuousMachine(**PORTS, readout=lambda u, x, p, t: [np.tanh(x.force)])
        box = lagged(lambda u, x, h, p, t: [h.inputs(t - p.wait).force - u.I])
        return oapply(diagram, [box] * COUNT + [relay] * COUNT).with_params({"*.wait": WAITS})

    folded = chain()
    assert system_of(folded.model.spec).folded
    monkeypatch.setattr(folding, "_FEWEST_BOXES", 10 * COUNT)
    ours, theirs = (solve(model, (0, 12), t_eval=TIMES, rtol=1e-8).y for model in (folded, chain()))
    assert ours == pytest.approx(theirs, rel=1e-6)


@pytest.mark.slow
def test_a_run_with_waits_can_be_continued_and_totalled():
    model = network([waiting()])
    whole, first = solve(model, (0, 8), rtol=1e-8), solve(model, (0, 3.3), rtol=1e-8)
    assert solve(model, (3.3, 8), history=first, rtol=1e-8).y[:, -1] == pytest.approx(
        whole.y[:, -1], rel=1e-5
    )
    lost = 1 - sum(whole[f"b7.{name}"][-1] for name in "SEI")
    assert whole.total("b7.died")[-1] == pytest.approx(lost, rel=1e-5)


def test_a_fault_names_its_own_box():
    with pytest.raises(ValueError, match=r"b17\.onset has a negative wait"):
        solve(network([waiting()]), (0, 1), params={"b17.wait": -1})
    with pytest.raises(Exception, match=r"b21\.(S|I)"):
        solve(network([sis(lambda p, t: np.sqrt(p.wait))]), (0, 1), params={"b21.wait": -1})


def test_events_and_analysis_see_every_box():
    diagram = Diagram()
    for i in range(COUNT):
        diagram.add_box(f"b{i}", **PORTS)
    contacts = WEIGHTS + 0.1 * np.eye(COUNT)
    diagram.add_wires((f"b{j}.I", f"b{i}.force", contacts[i, j]) for i, j in np.argwhere(contacts))
    model = oapply(diagram, sis()).with_params({"*.rate": RATES})
    susceptible = 0.9 + 0.2 * RATES
    assert r0(model) == pytest.approx(max(abs(np.linalg.eigvals(susceptible[:, None] * contacts / RATES))))
    cure = Event(at=1, effect=lambda u, x, p, t: {"b9.I": 0})
    assert np.flatnonzero(solve(model, (0, 1), events=cure)["*.I"][:, -1] == 0).tolist() == [9]
    own = oapply(diagram, sis(events=[Event(at=lambda p: p.wait, effect=lambda u, x, p, t: {"I": 0})]))
    assert np.ravel(solve(own, (0, 4), params={"*.wait": WAITS}).event_times).tolist() == WAITS.tolist()


@pytest.mark.slow
def test_event_times_that_are_many_enough_to_compile_are_those_of_each_box():
    diagram, days = Diagram(), np.linspace(1, 3, 600)
    for i in range(len(days)):
        diagram.add_box(f"b{i}", **PORTS)
    model = oapply(diagram, sis(events=[Event(at=lambda p: 2 * p.wait, effect=lambda u, x, p, t: {"I": 0})]))
    solution = solve(model, (0, 7), params={"*.wait": days}, t_eval=[7])
    assert np.ravel(solution.event_times).tolist() == (2 * days).tolist()


def test_a_chain_of_relays_is_no_loop_but_a_ring_is():
    diagram = Diagram(outputs=["last"])
    for i in range(COUNT):
        diagram.add_box(f"b{i}", **PORTS)
    diagram.add_wires(
        [*((f"b{i}.I", f"b{i + 1}.force") for i in range(COUNT - 1)), (f"b{COUNT - 1}.I", "last")]
    )
    relay = ContinuousMachine(**PORTS, readout=lambda u, x, p, t: [x.force + 1])
    assert solve(oapply(diagram, relay), (0, 1))["last"][-1] == pytest.approx(COUNT + 0.05)
    diagram.add_wire(f"b{COUNT - 1}.I", "b0.force")
    with pytest.raises(WiringError, match="algebraic loop"):
        oapply(diagram, relay)


def test_each_box_switches_at_its_own_times():
    def dynamics(u, x, p, t):
        return [np.where((t > p.wait) & ((t - p.wait) % 2 < p.rate), 1, 0) + 0 * x.force]

    box = ContinuousMachine(**PORTS, states={"I": 0.0}, params={"rate": 0.0, "wait": 0.0}, dynamics=dynamics)
    starts = RANDOM.uniform(0, 12, COUNT)
    solution = solve(network([box]), (0, 12), params={"*.wait": starts})
    rounds, rest = np.divmod(12 - starts, 2)
    assert solution["*.I"][:, -1] == pytest.approx(rounds * RATES + np.minimum(rest, RATES), rel=1e-12)
    assert "forecasts" in solution.reader.system.program.addresses


def with_a_new_pass(record_for):
    """The result of the passes for a folded network, with another record in the place of the pulses."""
    folded = folded_form(system_of(network(KINDS["two kinds"]()).model.spec))
    lowered = run_passes(folded.system, folded.labels, True, {})
    return unfolded_passes(folded, lowered._replace(pulses=record_for(lowered.system)))


def test_what_a_new_pass_finds_is_unfolded_from_the_types_of_its_fields():
    @dataclass
    class Found:
        rates: Nodes
        is_done: Unchanged[bool]

    whole = with_a_new_pass(lambda system: Found(list(system.rates), True))
    assert set(whole.pulses.rates) == set(whole.system.rates)
    assert len(whole.pulses.rates) >= COUNT
    assert whole.pulses.is_done


def test_a_field_that_does_not_say_what_it_holds_is_refused():
    @dataclass
    class Found:
        rates: list[int]

    with pytest.raises(TypeError, match=r"Found\.rates needs one of the types"):
        with_a_new_pass(lambda system: Found(list(system.rates)))
