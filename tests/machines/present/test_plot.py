"""A plot's layout, and plots that are asked for wrongly."""

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

from machines import ContinuousMachine, solve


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
