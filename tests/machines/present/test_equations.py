import math
import pickle

import numpy as np
import pytest
import sympy
from pytest import approx
from sympy.core.function import AppliedUndef

from library import interventions, models
from machines import ContinuousMachine, DelayMachine, Flow, Parameter, State, equations, r0_formula


@pytest.mark.parametrize("name", ["ross_macdonald", "sia_si", "seir_si_climate", "treated_mosquitoes"])
@pytest.mark.parametrize("t", [5.0, 400.0])
def test_the_equations_are_the_vector_field(name, t):
    model = getattr(models, name)([interventions.bed_nets(start=10, every=365)])
    system, y = equations(model), model.initial_state() + 0.3
    states = dict(zip((each.lhs.expr for each in system), map(sympy.Float, y), strict=True))
    values = {**model.params, "t": t}
    rates = [each.rhs.xreplace(states) for each in system]
    rates = [float(rate.subs({s: values[s.name] for s in rate.free_symbols})) for rate in rates]
    assert [state.name for state in states] == list(model.state_names)
    assert rates == approx(model.vector_field()(t, y), rel=1e-9, abs=1e-12)


def test_lags_and_integrals_are_written_out():
    machine = DelayMachine(
        states={"x": 1},
        params={"lag": Parameter(1, symbol=r"\tau")},
        dynamics=lambda u, x, h, p, t: [h(t - p.lag).x - h.integral(t - 2).x],
    )
    latex = sympy.latex(equations(machine))
    assert r"x{\left(t - \tau\right)}" in latex
    assert r"\int\limits_{t - 2}^{t}" in latex


def test_a_lag_follows_the_time_in_plain_text_too():
    machine = DelayMachine(
        states={"x": 1}, params={"lag": 1}, dynamics=lambda u, x, h, p, t: [h(t - p.lag).x]
    )
    assert repr(equations(machine)) == "d x/dt = x(t - lag)"
    assert pickle.loads(pickle.dumps(equations(machine))) == equations(machine)


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("beta_h", r"\beta_{h}"),
        ("K_max", r"K_{\mathrm{max}}"),
        ("E12", "E_{12}"),
        ("lambda_", r"\lambda"),
        ("biting_rate", r"\mathrm{biting\_rate}"),
    ],
)
def test_a_letter_with_a_subscript_prints_as_in_a_paper(name, latex):
    machine = ContinuousMachine(states={"x": 1}, params={name: 1}, dynamics=lambda u, x, p, t: [p[name]])
    assert sympy.latex(equations(machine)[0].rhs) == latex


def test_an_if_repeats_only_the_terms_that_it_changes():
    def dynamics(u, x, p, t):
        return [p.births - u.M - (p.killing if 10 < t < 20 else 0)]

    machine = ContinuousMachine(states={"M": 1}, params={"births": 7, "killing": 2}, dynamics=dynamics)
    (equation,) = equations(machine)
    assert str(equation.rhs).count("births") == 1
    (t,) = equation.lhs.variables
    rate = equation.rhs.subs(equation.lhs.expr, 1).subs(machine.params)
    assert [float(rate.subs(t, day)) for day in (5, 15, 25)] == [6, 4, 6]


def test_values_go_into_a_formula_by_name():
    model = models.ross_macdonald()
    formula = r0_formula(model, through="host")
    macdonald = 0.5 * 0.3**2 * 0.55 * 0.15 * math.exp(-1) / (0.005 * 0.1)
    assert float(formula.subs(model.params)) == approx(macdonald)
    assert float(formula.subs("host.recovery", 0.01).subs(model.params)) == approx(macdonald / 2)


def test_states_of_one_name_in_two_boxes_print_apart():
    latex = [sympy.latex(each.lhs) for each in equations(models.treated_mosquitoes())]
    assert len(set(latex)) == 10


def test_a_name_is_text_and_never_latex():
    machine = ContinuousMachine(states={r"$\input{x}_%": 1}, dynamics=lambda u, *_: [-u[0]])
    assert r"\mathrm{\$\backslash input\{x\}\_\%}" in sympy.latex(equations(machine))


def test_arrays_get_an_equation_for_each_cell_and_parameters_can_be_pickled():
    machine = ContinuousMachine(
        states={"x": np.ones(2)}, params={"k": 2}, dynamics=lambda u, x, p, t: {"x": -p.k * u.x[::-1]}
    )
    first, second = equations(machine)
    (k,) = first.rhs.free_symbols - first.lhs.free_symbols
    assert first.rhs == -pickle.loads(pickle.dumps(k)) * second.lhs.expr


def test_a_box_that_cannot_be_traced_is_refused():
    with pytest.raises(ValueError, match=r"(?s)needs every function traced.*leave out float"):
        equations(ContinuousMachine(states={"x": 1}, dynamics=lambda u, *_: [float(-u.x)]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ross_macdonald", "ross_macdonald_delay", "seir_si_climate"])
def test_each_signal_is_printed_once_and_the_definitions_give_back_the_equations(name):
    system = equations(getattr(models, name)([interventions.bed_nets(start=10, every=365)]))
    latex = sympy.latex(system)
    assert (latex.count(r"\begin{cases}"), latex.count(r"\mathrm{eir}{\left(t\right)} &=")) == (1, 1)
    assert r"\log{\left(2 \right)}" in latex and "0.693" not in latex
    for equation in system:
        (t,), rate = equation.lhs.variables, system.brief[equation]
        for each in system.definitions:
            rate = rate.replace(each.lhs.func, sympy.Lambda(t, each.rhs))
        values = []
        for side in (rate, equation.rhs):
            side = side.replace(lambda part: isinstance(part, AppliedUndef), lambda f: f.args[0] / 900)
            numbers = {s: sympy.Float(1 + len(s.name) / 3) for s in side.free_symbols - {t}}
            numbers |= {s: 1000 for s in numbers if s.name.endswith((".stop", ".every"))}
            values.append(float(side.xreplace(numbers).subs(t, 40).evalf(8)))
        assert values[0] == approx(values[1], rel=1e-6)


def test_constants_print_as_they_were_written():
    machine = ContinuousMachine(
        states={"x": 1, "y": 1, "z": 1},
        dynamics=lambda u, x, p, t: [1 / 365 * u.x, 0.25 * np.sin(2 * np.pi / 365 * t), math.sqrt(0.3)],
    )
    lines = ["d x/dt = x(t)/365", "d y/dt = 0.25*sin(2*pi*t/365)", "d z/dt = 0.547723"]
    assert repr(equations(machine)).splitlines() == lines


@pytest.mark.parametrize(("varies", "outflow"), [(False, "x(t - wait)"), (True, "done(t)")])
def test_a_wait_prints_as_a_lag_or_by_its_name(varies, outflow):
    def flows(u, x, p, t):
        done = Flow("E", "I", after=p.wait, speed=1 + t if varies else 1)
        return {"begun": Flow(None, "E", x.x), "done": done}

    machine = ContinuousMachine(inputs=["x"], states={"E": 0, "I": 0}, params={"wait": 3}, flows=flows)
    assert repr(equations(machine)).splitlines()[1] == f"d I/dt = {outflow}"


def test_the_outflow_of_a_wait_with_moves_is_named_and_not_written_out():
    def flows(u, x, p, t):
        return {
            **{f"onset_{k}": Flow(k, "I", after=10) for k in "AB"},
            **{f"left_{a}": Flow(a, b, 0.1 * u[a], keeps_wait=True) for a, b in ("AB", "BA")},
        }

    machine = ContinuousMachine(states={"A": 1, "B": 0, "I": 0}, flows=flows)
    assert repr(equations(machine)).endswith("d I/dt = onset_A(t) + onset_B(t)")


def test_words_are_kept_apart_from_their_neighbours():
    assert r"b \,\mathrm{eir}" in sympy.latex(equations(models.ross_macdonald()))
    machine = ContinuousMachine(
        states={"x": 1}, params={"rate": 1, "y": 2}, dynamics=lambda u, x, p, t: [p.rate * p.y]
    )
    assert sympy.latex(equations(machine)[0].rhs) == r"\,\mathrm{rate}\, y"


def test_different_things_never_print_alike():
    machine = ContinuousMachine(
        states={"size": State(1, symbol="K")},
        params={"a": 1, "biting": Parameter(2, symbol="a"), "K": 3},
        dynamics=lambda u, x, p, t: [p.a + p.biting * u.size / p.K],
    )
    (equation,) = equations(machine)
    parts = [equation.lhs.expr, *equation.rhs.free_symbols - equation.lhs.free_symbols]
    printed = {sympy.latex(part).removesuffix(r"{\left(t\right)}") for part in parts}
    assert printed == {"{a}_{a}", r"{a}_{\mathrm{biting}}", "K", r"{K}_{\mathrm{size}}"}


def test_a_long_side_is_broken_into_lines_and_a_repeated_total_is_named():
    machine = ContinuousMachine(
        states={"x": np.ones(12)},
        dynamics=lambda u, x, p, t: {"x": u.x / u.x.sum() - sum(u.x[k] * np.roll(u.x, k) for k in range(8))},
    )
    system = equations(machine)
    (total,) = system.definitions
    assert total.rhs == sum(each.lhs.expr for each in system)
    first = sympy.latex(system).split(r"\frac{d}{d t}")[1]
    assert "\\\\\n&\\quad - " in first
    # Of the eight products, x₅·x₇ comes twice.
    assert first.count(" - ") == 7


@pytest.mark.slow
def test_too_many_equations_are_refused_and_a_box_or_an_element_is_offered():
    model = models.imperial()
    with pytest.raises(ValueError, match=r"too many to read.*'host\.\w+\[.*one box: 'vector'") as refusal:
        equations(model)
    element = str(refusal.value).split("'")[1]
    for only, names in (("vector", ["vector.S", "vector.E", "vector.I"]), (element, [element])):
        system = equations(model, only)
        assert [each.lhs.expr.name for each in system] == names
        assert len(sympy.latex(system)) < 6000


def test_some_equations_are_those_of_the_whole():
    model = models.sis_si()
    whole = equations(model, "*")
    assert list(equations(model, ["vector.I", "host"])) == [whole[0], whole[1], whole[3]]
    with pytest.raises(KeyError, match="no state 'hots'"):
        equations(model, "hots")


def test_the_table_of_parameters_has_the_symbols_of_the_equations():
    biting = Parameter(0.3, symbol="a", unit="1/day", doc="Bites by one mosquito.")
    machine = ContinuousMachine(
        states={"x": 1},
        params={"biting": biting, "beta": [1, 2]},
        dynamics=lambda u, x, p, t: [p.biting * p.beta.sum()],
    )
    table = machine.with_params({"biting": 0.4}).params.to_pandas()
    assert list(table.columns) == ["symbol", "meaning", "value", "unit"]
    assert table.T.to_dict("list") == {
        "biting": ["a", "Bites by one mosquito.", 0.4, "1/day"],
        "beta[0]": [r"{\beta}_{0}", "", 1, ""],
        "beta[1]": [r"{\beta}_{1}", "", 2, ""],
    }
    symbols = equations(machine)[0].rhs.free_symbols
    assert {each.name: sympy.latex(each) for each in symbols} == table["symbol"].to_dict()


def test_the_name_of_a_total_is_never_that_of_a_state():
    machine = ContinuousMachine(
        states={f"N_{k}": 1 for k in range(6)}, dynamics=lambda u, x, p, t: [each / sum(u) for each in u]
    )
    (total,) = equations(machine).definitions
    assert not total.rhs.has(total.lhs)
