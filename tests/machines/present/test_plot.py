"""A plot's layout, and plots that are asked for wrongly."""

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

from machines import ContinuousMachine, Flow, Parameter, State, solve, stratify, wire


@pytest.fixture
def run():
    return solve(ContinuousMachine(states={"S": 1, "I": 0}, dynamics=lambda u, x, p, t: [-u.S, u.S]), (0, 1))


def test_a_mistyped_name_leaves_no_figure_and_no_line_behind(run):
    figures, ax = plt.get_fignums(), Figure().subplots()
    for where in (None, ax):
        with pytest.raises(KeyError, match="Q"):
            run.plot(["S", "Q"], where)
    assert plt.get_fignums() == figures
    assert not ax.get_lines()


def test_names_outside_a_list_are_told_to_go_in_one(run):
    with pytest.raises(TypeError, match="one list"):
        run.plot("S", "I")


@pytest.mark.parametrize("ax", [Figure(), Figure().subplots(2)])
def test_a_figure_or_several_axes_are_refused(run, ax):
    with pytest.raises(TypeError, match="one Matplotlib Axes"):
        run.plot(ax=ax)


def test_a_legend_of_long_names_does_not_squeeze_the_lines(run):
    names = [f"the infectious mosquitoes of the village numbered {n}" for n in range(8)]
    wordy = ContinuousMachine(states=dict.fromkeys(names, 1), dynamics=lambda u, x, p, t: -u)
    widths = []
    for ax in (run.plot(), solve(wordy, (0, 1)).plot()):
        ax.figure.draw_without_rendering()
        widths.append(ax.get_window_extent().width)
        assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
        plt.close(ax.figure)
    assert widths[1] == pytest.approx(widths[0], rel=0.05)


def still(**states):
    return solve(ContinuousMachine(states=states, dynamics=lambda u, x, p, t: 0 * u), (0, 1))


def drawn(ax):
    """For each panel, its label and the heights of its lines."""
    plt.close(ax.figure)
    return [(each.get_ylabel(), [line.get_ydata()[0] for line in each.lines]) for each in ax.figure.axes]


def test_counts_and_shares_get_panels_of_their_own_unless_they_are_asked_for_together():
    run = still(S=40, E=0, I=10, Z=0.9, larvae=1e6)
    assert drawn(run.plot()) == [("larvae", [1e6]), ("S, E, I", [40, 0, 10]), ("Z", [0.9])]
    assert drawn(run.plot(["S", "Z"])) == [("S, Z", [40, 0.9])]


def test_age_groups_are_lines_and_no_band():
    ax = still(**{name: [10.0, 20.0, 30.0] for name in "SEIRV"}).plot()
    assert drawn(ax)[0][1] == [10, 20, 30] * 5
    assert not ax.collections
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [f"{n}[*] (3 lines)" for n in "SEIRV"]


def test_of_very_many_lines_the_extremes_are_drawn():
    ((_, heights),) = drawn(still(x=[float(i * 7 % 500) for i in range(500)]).plot("x"))
    assert (len(heights), min(heights), max(heights)) == (100, 0, 499)


def held(**states):
    return ContinuousMachine(states=states, dynamics=lambda u, x, p, t: 0 * u)


def test_each_box_and_unit_gets_a_panel_and_the_levels_of_a_box_share_one():
    people = held(S=State(900, unit="people"), I=State(5, unit="people"), drug=State(800, unit="mg"))
    mosquitoes = held(S=State(20_000, unit="mosquitoes"))
    run = solve(wire({"host": stratify(people, ["young", "old"]), "vector": mosquitoes}), (0, 1))
    assert drawn(run.plot()) == [
        ("host (people)", [900, 5, 900, 5]),
        ("host (mg)", [800, 800]),
        ("vector (mosquitoes)", [20_000]),
    ]


def test_boxes_without_units_get_panels_too_and_many_like_boxes_share_them():
    town = wire({"host": held(S=900), "vector": held(S=1000)})
    assert drawn(solve(town, (0, 1)).plot()) == [("host", [900]), ("vector", [1000])]
    towns = wire(dict.fromkeys("abcd", town))
    assert [heights for _, heights in drawn(solve(towns, (0, 1)).plot())] == [[900] * 4, [1000] * 4]


@pytest.mark.parametrize(("unit", "label"), [("1/day", "time (days)"), ("1/year", "time"), (None, "time")])
def test_stages_are_drawn_as_their_total_and_time_has_the_unit_of_the_rates(unit, label):
    machine = ContinuousMachine(
        states={"E": 30, "I": 10},
        params={"speed": Parameter(1, unit=unit)},
        flows=lambda u, x, p, t: {"onset": Flow("E", "I", after=1 / p.speed, stages=3)},
    )
    ax = solve(machine, (0, 1)).plot()
    assert (drawn(ax), ax.get_xlabel()) == ([("E, I", [30, 10])], label)
