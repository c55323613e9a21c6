import pytest

from machines import ContinuousMachine, DelayMachine, Event, Parameter, elasticities, oapply, solve, sweep
from wiring import Diagram


def decay(k=1.0):
    return ContinuousMachine(states={"x": 1.0}, params={"k": k}, dynamics=lambda u, x, p, t: [-p.k * u.x])


def together(**machines):
    diagram = Diagram()
    for name in machines:
        diagram.add_box(name)
    return oapply(diagram, machines)


def test_parameters_that_differ_cannot_be_set_by_one_name():
    with pytest.raises(ValueError, match=r"'k' could be any of a\.k, b\.k.*'\*\.k'"):
        together(a=decay(1), b=decay(2)).with_params({"k": 3})


def test_a_star_sets_every_match_and_reads_them_as_an_array():
    pair = together(a=decay(1), b=decay(2))
    assert list(pair.params["*.k"]) == [1, 2]
    assert list(pair.vector_field({"*.k": 3})(0, [1, 1])) == [-3, -3]
    assert list(pair.vector_field({"*.k": [4, 5]})(0, [1, 1])) == [-4, -5]
    assert solve(pair, (0, 1), t_eval=[0, 0.5, 1])["*.x"].shape == (2, 3)


def test_parameters_that_agree_count_as_one():
    pair = together(a=decay(2), b=decay(2))
    assert pair.params["k"] == 2
    assert dict(pair.with_params({"k": 3}).params) == {"a.k": 3, "b.k": 3}


@pytest.mark.parametrize("other", [Parameter(2, unit="1/year"), Parameter(2, symbol="κ")])
def test_equal_values_with_another_unit_or_symbol_are_two_parameters(other):
    with pytest.raises(ValueError, match="which differ"):
        together(a=decay(2), b=decay(other)).with_params({"k": 3})


def test_states_never_count_as_one():
    with pytest.raises(ValueError, match=r"'x' could be any of a\.x, b\.x"):
        together(a=decay(), b=decay()).with_states({"x": 2})


def test_a_short_name_needs_its_parts_in_order_and_the_same_ending():
    machine = together(vector=together(treated=decay(1), plain=decay(2)), host=together(young=decay(3)))
    assert [machine.params[name] for name in ("treated.k", "host.k")] == [1, 3]
    assert list(machine.params["*.vector.k"]) == [1, 2]
    for name in ("treated.vector.k", "vector.treated", "reated.k"):
        assert name not in machine.params


def test_a_full_path_matches_only_itself():
    machine = together(a=decay(1), b=together(a=decay(1)))
    assert dict(machine.with_params({"a.k": 5}).params) == {"a.k": 5, "b.a.k": 1}


@pytest.mark.parametrize("changes", [{"a.k": 5, "*.k": 7}, {"*.k": 7, "a.k": 5}])
def test_the_narrower_name_wins_in_either_order(changes):
    assert dict(together(a=decay(), b=decay()).with_params(changes).params) == {"a.k": 5, "b.k": 7}


def test_an_unknown_name_is_refused_with_the_nearest():
    with pytest.raises(KeyError, match=r"no parameter 'hots\.k'. Did you mean host\.k"):
        together(host=decay(), mosquito=decay()).with_params({"hots.k": 1})


@pytest.mark.parametrize("name", ["k", "*.k"])
def test_a_short_name_changes_a_copy_of_all_the_parameters(name):
    pair = together(a=decay(), b=decay())
    assert dict(pair.with_params({**pair.params, name: 7}).params) == {"a.k": 7, "b.k": 7}


def test_a_name_that_is_left_with_nothing_to_set_gets_a_warning():
    pair = together(a=decay(), b=decay())
    with pytest.warns(UserWarning, match="'k' is not used"):
        assert list(pair.with_params({"a.k": 2, "b.k": 3, "k": 7}).params["*.k"]) == [2, 3]
    with pytest.warns(UserWarning, match=r"'\*\.x' is not used"):
        assert list(pair.with_states({"a.x": 2, "b.x": 3, "*.x": 7}).initial_state()) == [2, 3]
    assert list(pair.with_params({"a.k": 7, "b.k": 7, "k": 7}).params["*.k"]) == [7, 7]


@pytest.mark.parametrize(
    "history",
    [
        {"a.x": 5, "*.x": 7},
        {"a.x": 5, "*.x": lambda t: 7},
        {"a.x": lambda t: 5, "*.x": 7},
        lambda p, t: {"a.x": 5, "*.x": 7},
    ],
)
def test_the_narrower_name_wins_in_a_history(history):
    lagged = DelayMachine(states={"x": 0.0}, dynamics=lambda u, x, h, p, t: [h(t - 1).x])
    solution = solve(together(a=lagged, b=lagged), (0, 1), history=history)
    assert solution.y[:, -1] == pytest.approx([5, 7])


@pytest.mark.parametrize("fixed", [{"a.k": 1, "b.k": 1}, {"a.k": 4, "b.k": 4}, {"a.k": 4}])
def test_a_swept_name_wins_over_fixed_values_in_any_task(fixed):
    def total(machine, params):
        return machine.with_params(params).params["*.k"].sum()

    totals = sweep(total, together(a=decay(), b=decay()), fixed, over={"*.k": [2, 3]})
    assert list(totals.values) == [4, 6]


def test_an_elasticity_reaches_a_value_that_was_given_by_a_shorter_name():
    found = elasticities(lambda machine, params: params["k"] ** 2, together(a=decay()), {"k": 3})
    assert found["a.k"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        (lambda u, x, p, t: {"a.x": 5, "*.x": 7}, [5, 7]),
        (lambda u, x, p, t: {"*.x": 7, "a.x": 5}, [5, 7]),
        (lambda u, x, p, t: {**u, "*.x": 7}, [7, 7]),
    ],
)
def test_names_may_overlap_in_an_effect(effect, expected):
    solution = solve(together(a=decay(), b=decay()), (0, 1), events=[Event(at=1, effect=effect)])
    assert list(solution.y[:, -1]) == expected
