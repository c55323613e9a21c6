"""The interface on which `simulate` and the particle filter are built."""

import numpy as np
import pytest
from pytest import approx

from machines import ContinuousMachine, DelayMachine, Event, Flow
from machines.api.simulate import build_simulation
from machines.batch.team import ThreadTeam
from machines.stochastic.particles import Particles
from machines.stochastic.snapshot import RecordedColumns

METHODS = pytest.mark.parametrize(("method", "dt"), [("exact", None), ("leap", None), ("binomial", 0.25)])
NOTHING = RecordedColumns()


def particles_of(machine, method, dt, count, events=(), **more):
    return Particles.at_start(build_simulation(machine, (0, 10), method, dt, events=events), count, 7, **more)


def stage():
    def flows(u, x, p, t):
        return {
            "entered": Flow(None, "E", p.inflow),
            "onset": Flow("E", "I", after=p.wait),
        }

    return ContinuousMachine(states={"E": 0, "I": 0}, params={"inflow": 300, "wait": 2}, flows=flows)


@METHODS
def test_waits_and_parameters_are_reordered_with_their_particles(method, dt):
    waits = np.array([2.0, 4.0, 2.0, 4.0])
    particles = particles_of(stage(), method, dt, 4, parameters=np.column_stack([[300] * 4, waits]))
    entered = particles.advance(1.0, RecordedColumns(flows=(0,)))[:, 0, 0]
    assert len(set(entered)) > 2
    ancestors = np.array([3, 0, 0, 1])
    particles.reorder(ancestors)
    particles.set_parameters(np.column_stack([[0] * 4, waits[ancestors]]))

    left = particles.advance(3.0, RecordedColumns(flows=(1,)), np.array([2.0, 3.0]))[:, :, 0]
    assert not left[:, 0].any()
    assert left[:, 1].tolist() == [0, entered[0], entered[0], 0]
    particles.advance(5.0, NOTHING)
    assert particles.states.tolist() == [[0, count] for count in entered[ancestors]]


@METHODS
def test_copies_of_one_particle_go_their_own_ways_on_any_number_of_threads(method, dt):
    def run(threads):
        particles = particles_of(stage(), method, dt, 3000)
        with ThreadTeam(threads) as team:
            particles.advance(0.25, NOTHING, team=team)
            particles.reorder(np.zeros(3000, dtype=int))
            first = particles.states[0, 0]
            particles.advance(0.5, NOTHING, team=team)
        return particles.states[:, 0] - first

    added = run(1)
    assert added.mean() == approx(75, abs=0.7) and added.var() == approx(75, rel=0.11)
    assert np.array_equal(added, run(3))


@METHODS
def test_a_stage_that_is_set_keeps_the_times_of_its_members(method, dt):
    particles = particles_of(stage(), method, dt, 2)
    particles.advance(1.0, NOTHING)
    particles.set_parameters(np.array([[0, 2], [0, 2]]))
    particles.set_states(np.array([[10, 1], [1000, 2]]))
    rows = particles.advance(3.0, RecordedColumns(states=(1,)), np.array([2.0, 3.0]))
    assert rows[:, :, 0].tolist() == [[1, 11], [2, 1002]]


@METHODS
def test_an_event_fires_once_wherever_the_particles_stop(method, dt):
    machine = ContinuousMachine(states={"N": 0}, flows=lambda u, x, p, t: {"born": Flow(None, "N", 0)})
    events = (
        Event(at=[0, 1, 2.5, 6], effect=lambda u, x, p, t: {"N": u.N + 1}),
        Event(when=lambda u, x, p, t: t - 4, effect=lambda u, x, p, t: {"N": u.N + 100}),
    )
    for some, expected in [(events[:1], [1, 2, 2, 3, 3, 4]), (events, [1, 2, 2, 103, 103, 104])]:
        particles = particles_of(machine, method, dt, 1, some)
        counts = [particles.advance(t, RecordedColumns(states=(0,))).item() for t in (0, 1, 2, 4, 5, 6)]
        assert counts == expected


@METHODS
def test_a_particle_that_an_event_has_ended_stays_as_it_is(method, dt):
    machine = ContinuousMachine(states={"N": 0}, flows=lambda u, x, p, t: {"born": Flow(None, "N", 50)})
    particles = particles_of(
        machine, method, dt, 3, (Event(at=1, effect=lambda u, x, p, t: {}, terminal=True),)
    )
    states = [particles.advance(t, RecordedColumns(states=(0,))) for t in (1, 2, 3)]
    assert states[0].all() and np.array_equal(states[0], states[2])
    assert particles.now.ends.tolist() == [1, 1, 1]


@METHODS
def test_lags_read_the_past_of_the_ancestor(method, dt):
    """x′ = −x(t − 1) from a constant past c has x(3) = −c/6."""
    machine = DelayMachine(
        states={"x": 1.0, "N": 0},
        dynamics=lambda u, x, h, p, t: {"x": -h(t - 1).x, "N": 0},
        flows=lambda u, x, h, p, t: {"born": Flow(None, "N", 2)},
    )
    particles = particles_of(machine, method, dt, 2, starts=np.array([[1.0, 0], [6.0, 0]]))
    for t in (0.5, 1.25, 2.0):
        particles.advance(t, NOTHING)
        particles.reorder(np.array([1, 0]))
    particles.advance(3.0, NOTHING)
    assert particles.states[:, 0] == approx([-1, -1 / 6], rel=1e-5)


def test_an_integral_over_a_lag_goes_on_from_its_history():
    """With x = t before and after the start, y′ = ∫x over the last 4 days = 4t − 8."""
    machine = DelayMachine(
        states={"x": 0.0, "y": 0.0, "N": 0},
        history=lambda p, t: {"x": t},
        dynamics=lambda u, x, h, p, t: {"x": 1, "y": h.integral(t - 4).x, "N": 0},
        flows=lambda u, x, h, p, t: {"born": Flow(None, "N", 2)},
    )
    particles = particles_of(machine, "exact", None, 1)
    found = [particles.advance(t, RecordedColumns(states=(1,))).item() for t in (1, 2, 5)]
    assert found == approx([-6, -8, 10], rel=1e-5)


def test_each_particle_of_a_large_model_has_its_own_parameters():
    def flows(u, x, p, t):
        return {"died": Flow("N", None, 2 * p.rate * u.N)}

    machine = ContinuousMachine(states={"N": np.full(400, 50)}, params={"rate": 0}, flows=flows)
    particles = particles_of(machine, "exact", None, 2, parameters=np.array([[0.5], [0.0]]))
    particles.advance(1.0, NOTHING)
    assert particles.states.sum(axis=1) == approx([20_000 / np.e, 20_000], abs=280)


def test_the_size_of_an_individual_cannot_differ_among_particles():
    machine = ContinuousMachine(
        states={"A": 1.0},
        params={"people": 10},
        flows=lambda u, x, p, t: {"lost": Flow("A", None, u.A, size=1 / p.people)},
    )
    with pytest.raises(ValueError, match="size of the flow lost must be the same in every particle"):
        particles_of(machine, "exact", None, 2, parameters=np.array([[10.0], [20.0]]))
