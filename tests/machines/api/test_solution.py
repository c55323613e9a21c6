import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from machines import ContinuousMachine, DelayMachine, Event, Series, SolveError, oapply, solve
from wiring import Diagram

TIGHT = {"rtol": 1e-10, "atol": 1e-12}
TANK = ContinuousMachine(
    inputs=["feed"],
    states={"level": lambda p: p.full},
    outputs=["drain"],
    params={"k": 1.0, "full": 1.0},
    dynamics=lambda u, x, p, t: [x.feed - p.k * u.level],
    readout=lambda u, x, p, t: [2 * u.level],
)
LAGGED = DelayMachine(
    states={"x": 1.0},
    outputs=["late"],
    history=lambda p, t: [np.cos(t)],
    dynamics=lambda u, x, h, p, t: [-h(t - np.pi / 2).x],
    readout=lambda u, x, h, p, t: [h(t - 3).x],
)
DRY = {"feed": 0.0}


def cascade():
    """With no feed, upper.level = e^−t and lower.level = (1 + 2t)·e^−t."""
    diagram = Diagram(inputs=["feed"], outputs=["out"])
    for name in ("upper", "lower"):
        diagram.add_box(name, inputs=["feed"], outputs=["drain"])
    diagram.add_wires([("feed", "upper.feed"), ("upper.drain", "lower.feed"), ("lower.drain", "out")])
    return oapply(diagram, TANK)


def decays(n):
    rates = np.linspace(1, 2, n)
    return ContinuousMachine(
        states={"x": np.ones(n), "y": 1.0}, dynamics=lambda u, x, p, t: {"x": -rates * u.x, "y": 0.0}
    )


@pytest.fixture(scope="module")
def run():
    return solve(cascade(), (0, 3), inputs=DRY, t_eval=[0, 1, 3], **TIGHT)


def test_states_and_outputs_are_read_by_name(run):
    upper, lower = np.exp(-run.t), (1 + 2 * run.t) * np.exp(-run.t)
    assert run.y == pytest.approx(np.array([upper, lower]))
    assert run["lower.level"] == pytest.approx(lower)
    assert run["upper.drain"] == pytest.approx(2 * upper)
    assert run["out"] == pytest.approx(2 * lower)
    assert run["*.drain"] == pytest.approx(2 * np.array([upper, lower]))
    assert "out" in run and "rain" not in run


def test_a_doubtful_or_unknown_name_is_refused_with_candidates(run):
    with pytest.raises(KeyError, match=r"upper\.level.*lower\.level"):
        run["level"]
    with pytest.raises(KeyError, match=r"upper\.level"):
        run["upper.levle"]


def test_dense_output_knows_any_time_in_any_order(run):
    times = np.array([[2.5, 0.1], [3, 0.7]])
    assert run(times)["upper.drain"] == pytest.approx(2 * np.exp(-times))
    assert dict(run(0.5)) == pytest.approx({"upper.level": math.exp(-0.5), "lower.level": 2 * math.exp(-0.5)})
    with pytest.raises(ValueError, match="outside the solution"):
        run(3.1)


def test_the_table_has_a_column_for_each_state_or_each_name_asked_for(run):
    assert list(run.to_pandas()) == ["upper.level", "lower.level"]
    assert run.to_pandas(["out"]).loc[1.0, "out"] == pytest.approx(6 / math.e)
    assert list(solve(decays(2), (0, 1)).to_pandas()) == ["x[0]", "x[1]", "y"]


def test_an_array_state_is_read_whole_or_by_cell():
    solution = solve(decays(3), (0, 1), **TIGHT)
    assert solution["x"][:, -1] == pytest.approx(np.exp([-1, -1.5, -2]))
    assert solution(1)["x[1]"] == pytest.approx(math.exp(-1.5))


def test_initial_values_follow_parameters_unless_they_are_given():
    machine = cascade()
    starts = [
        solve(machine, (0, 1), u0, params, inputs=DRY).y[:, 0].tolist()
        for u0, params in [
            (None, None),
            (None, {"full": 5}),
            ({"lower.level": 2}, {"full": 5}),
            ([7, 8], None),
        ]
    ]
    assert starts == [[1, 1], [5, 5], [5, 2], [7, 8]]
    assert solve(machine.with_params({"full": 3}), (0, 1), inputs=DRY).y[0, 0] == 3


def test_changing_a_solution_s_arrays_changes_no_later_run():
    machine, times = decays(2), np.array([0.0, 1.0])
    first = solve(machine, (0, 1), t_eval=times)
    first.y[:], first.t[:] = 9, 9
    assert solve(machine, (0, 1), t_eval=times).y[:, 0].tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("feed", "level"),
    [(3, 3 - 2 / math.e), (lambda t: t, 2 / math.e), (Series([0, 1], [0, 1]), 2 / math.e)],
)
def test_an_outer_input_is_a_number_a_function_or_a_table(feed, level):
    assert solve(TANK, (0, 1), inputs={"feed": feed}, **TIGHT)["level"][-1] == pytest.approx(level)


def test_an_input_that_is_not_given_is_refused():
    with pytest.raises(ValueError, match="nothing is given for the input feed"):
        solve(TANK, (0, 1))


def test_a_machine_without_states_and_a_span_without_length_are_solved():
    wave = ContinuousMachine(outputs=["y"], readout=lambda u, x, p, t: [np.sin(t)])
    assert solve(wave, (0, 2), t_eval=[1, 2])["y"] == pytest.approx(np.sin([1, 2]))
    assert solve(decays(1), (4, 4)).to_pandas().to_dict("index") == {4: {"x[0]": 1, "y": 1}}


def test_keep_stores_only_what_it_names():
    solution = solve(cascade(), (0, 1), inputs=DRY, keep=["lower.level", "upper.drain"], **TIGHT)
    assert solution.to_pandas().iloc[-1].to_dict() == pytest.approx(
        {"lower.level": 3 / math.e, "upper.drain": 2 / math.e}
    )
    assert solution(0.5)["upper.drain"] == pytest.approx(2 * math.exp(-0.5))
    with pytest.raises(KeyError, match="was not kept"):
        solution["upper.level"]


@pytest.mark.slow
def test_a_long_run_with_t_eval_forgets_its_steps_and_can_still_be_read_and_continued():
    end, options = 3e4, {"method": "rk4", "dt": 0.01}
    solve(LAGGED, (0, 1), **options)
    tracemalloc.start()
    solution = solve(LAGGED, (0, end), t_eval=np.linspace(0, end, 301), **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 70e6  # Its three million steps would take 144 MB.
    assert solution["x"] == pytest.approx(np.cos(solution.t), abs=1e-4)
    assert solution([77.7, 3.3])["late"] == pytest.approx(np.cos([74.7, 0.3]), abs=1e-4)
    further = solve(LAGGED, (end, end + 5), history=solution)
    assert further["x"][-1] == pytest.approx(math.cos(end + 5), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [None, ["x", "sum"]])
def test_a_large_run_that_forgot_its_steps_has_all_its_names_at_any_time(keep):
    machine = ContinuousMachine(
        states={"x": np.ones(500)},
        outputs=["sum"],
        dynamics=lambda u, x, p, t: [-u.x],
        readout=lambda u, x, p, t: [u.x.sum()],
    )
    solution = solve(machine, (0, 3), t_eval=[1, 2], method="rk4", dt=0.001, keep=keep)
    assert not solution.reader.trajectory.has_all_steps
    assert solution["sum"] == pytest.approx(500 * np.exp([-1, -2]))
    assert solution([2.5, 0.5, 2.5])["sum"] == pytest.approx(500 * np.exp([-2.5, -0.5, -2.5]))
    assert solution(0.7)["x"] == pytest.approx(np.full(500, math.exp(-0.7)))
    assert solution(3)["x[4]"] == pytest.approx(math.exp(-3))
    assert solution(np.full(9000, 0.1))["x[4]"] == pytest.approx(np.full(9000, math.exp(-0.1)))


@pytest.mark.slow
def test_a_long_run_with_keep_has_each_step_once():
    solution = solve(decays(200), (0, 30), method="rk4", dt=0.001, keep=["y"])
    assert solution.t == pytest.approx(np.linspace(0, 30, 30_001))


def test_a_pickled_solution_can_be_read_and_continued():
    copy = pickle.loads(pickle.dumps(solve(LAGGED, (0, 5), **TIGHT)))
    assert copy(4.2)["late"] == pytest.approx(math.cos(1.2))
    again = pickle.loads(pickle.dumps(solve(LAGGED, (5, 9), history=copy, **TIGHT)))
    assert again["late"][-1] == pytest.approx(math.cos(6))


def test_a_pickled_failure_keeps_the_run_so_far():
    with pytest.raises(SolveError) as failure:
        solve(ContinuousMachine(states={"x": 1.0}, dynamics=lambda u, x, p, t: [u.x**2]), (0, 2))
    assert pickle.loads(pickle.dumps(failure.value)).solution(0.5)["x"] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "LSODA"])
def test_threads_may_solve_one_new_machine_at_once(method):
    machine = DelayMachine(
        states={"x": 1.0}, params={"k": 1.0}, dynamics=lambda u, x, h, p, t: [-p.k * h(t - 1).x]
    )
    rates = np.linspace(0.1, 1, 32)
    with ThreadPoolExecutor(8) as pool:
        runs = list(pool.map(lambda k: solve(machine, (0, 2), params={"k": k}, method=method), rates))
    assert [run["x"][-1] for run in runs] == pytest.approx(1 - 2 * rates + rates**2 / 2, abs=1e-5)


def test_the_vector_field_serves_scipy():
    field = cascade().vector_field({"upper.k": 3}, {"feed": lambda t: t})
    assert field(2.0, [1, 5]) == pytest.approx([2 - 3, 2 - 5])
    assert field(2.0, np.array([[1, 0], [5, 0]])) == pytest.approx(np.array([[-1, 2], [-3, 0]]))
    end = solve_ivp(cascade().vector_field(inputs=DRY), (0, 1), [1, 1], **TIGHT).y[:, -1]
    assert end == pytest.approx([1 / math.e, 3 / math.e])
    with pytest.raises(ValueError, match="y must have 2 numbers"):
        field(0.0, [1])


def test_the_vector_field_of_a_delay_model_reads_the_history_that_it_is_given():
    machine = DelayMachine(
        states={"x": 1.0}, dynamics=lambda u, x, h, p, t: [u.x + h(t - 1).x + h.integral(t - 2).x]
    )
    assert machine.vector_field()(3.0, [100.0], lambda s: [s]) == pytest.approx([100 + 2 + 4])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_plot_has_a_smooth_named_line_for_each_name():
    ax = solve(cascade(), (0, 3), inputs=DRY).plot(["upper.level", "out"], ax=Figure().subplots())
    times, level = ax.get_lines()[0].get_data()
    assert legend(ax) == ["upper.level", "out"]
    assert np.diff(times).max() < 0.01 and level == pytest.approx(np.exp(-times), rel=1e-5)


def test_a_jump_is_drawn_upright():
    dose = Event(at=1, effect=lambda u, x, p, t: {"y": 5.0})
    ax = solve(decays(1), (0, 2), events=dose, dt=0.001).plot("y", ax=Figure().subplots())
    times, values = ax.get_lines()[0].get_data()
    assert times[values == 1].max() == pytest.approx(times[values == 5].min(), abs=1e-12)


def test_thousands_of_states_are_drawn_as_their_sum():
    ax = solve(decays(2001), (0, 1), t_eval=[0, 1]).plot(ax=Figure().subplots())
    assert legend(ax) == ["x[*] (sum of 2,001)", "y"]
    exact = np.exp(-np.linspace(1, 2, 2001)).sum()
    assert ax.get_lines()[0].get_ydata()[-1] == pytest.approx(exact, rel=1e-5)
    assert not ax.collections


def test_one_of_many_that_is_asked_for_has_its_own_line():
    ax = solve(decays(50), (0, 1)).plot(["x", "x[7]"], ax=Figure().subplots())
    assert legend(ax) == ["x[*] (50 lines)", "x[7]"]


def test_changing_an_array_that_was_read_by_name_leaves_the_solution_alone():
    solution = solve(ContinuousMachine(states={"x": 2}, dynamics=lambda u, x, p, t: [0]), (0, 1))
    percent = solution["x"]
    percent *= 100
    assert set(solution["x"]) == {2}
