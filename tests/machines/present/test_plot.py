"""Plots that are asked for wrongly."""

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
