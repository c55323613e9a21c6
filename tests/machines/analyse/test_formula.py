import math

import numpy as np
import pytest
import sympy
from pytest import approx

import library
from library import environments, hosts, interventions, models, vectors
from machines import ContinuousMachine, infection, r0, r0_formula


def in_letters(formula, **paths):
    letters = {path: sympy.Symbol(letter, positive=True) for letter, path in paths.items()}
    return formula.subs({symbol: letters[symbol.name] for symbol in formula.free_symbols}), letters.values()


@pytest.mark.parametrize("model", [models.ross_macdonald, models.ross_macdonald_delay])
def test_ross_macdonald_has_the_textbook_formula(model):
    formula, (a, b, c, g, n, r, M, H) = in_letters(
        r0_formula(model(), through="host"),
        a="environment.biting_rate",
        b="host.susceptibility",
        c="vector.competence",
        g="environment.mortality",
        n="vector.incubation",
        r="host.recovery",
        M="vector.population",
        H="host.population",
    )
    assert sympy.simplify(formula - M / H * a**2 * b * c * sympy.exp(-g * n) / (r * g)) == 0


def test_a_closed_population_counts_everyone_but_the_immune(sir):
    formula, (beta, gamma) = in_letters(
        r0_formula(sir.with_states({"S": 599, "R": 400})), b="beta", g="gamma"
    )
    assert formula == 3 * beta / (5 * gamma)


PAIRINGS = {
    **{
        name: getattr(models, name)
        for name in ("sis_si", "sia_si", "seir_direct", "seir_si", "treated_mosquitoes")
    },
    "seir and treated": lambda: library.assemble(
        host=hosts.seir(waning=0.01), vector=vectors.treated(), environment=environments.constant()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRINGS)
def test_a_formula_holds_away_from_the_values_that_it_was_made_at(name):
    model = PAIRINGS[name]()
    other = {path: value * (0.6 + 0.3 * math.sin(i)) for i, (path, value) in enumerate(model.params.items())}
    formula = r0_formula(model)
    value = formula.subs({symbol: other[symbol.name] for symbol in formula.free_symbols})
    assert float(value) == approx(r0(model, other), 1e-8)


def test_it_prints_with_the_parameters_symbols():
    latex = sympy.latex(r0_formula(models.ross_macdonald(), through="host"))
    assert "a^{2}" in latex
    assert "biting" not in latex


def test_a_box_that_cannot_be_traced_is_refused():
    def dynamics(u, x, p, t):
        return [infection(1 - math.exp(-float(u.I))) - u.I]

    with pytest.raises(ValueError, match=r"(?s)needs every function traced.*math\.exp"):
        r0_formula(ContinuousMachine(states={"I": 0.1}, dynamics=dynamics, infected=["I"]))


def test_a_seasonal_model_is_refused():
    with pytest.raises(ValueError, match="changes with time"):
        r0_formula(models.seir_si_climate())


def test_a_rate_that_has_only_a_limit_without_infection_gets_a_number_and_no_formula():
    def superinfection(u, x, p, t):
        force = p.beta * u.X
        return [infection(force * (1 - u.X)) - force / np.expm1(force / p.r) * u.X]

    model = ContinuousMachine(
        states={"X": 0.1}, params={"beta": 0.3, "r": 0.1}, dynamics=superinfection, infected=["X"]
    )
    assert r0(model) == approx(3)
    with pytest.raises(ValueError, match="0/0"):
        r0_formula(model)


@pytest.mark.slow
def test_a_disease_free_state_of_two_quadratics_is_solved_one_unknown_at_a_time():
    def crowded(u, x, p, t):
        dying, new = p.d + p.c * sum(u), infection(p.b * u.S * u.I)
        return [p.r * sum(u) - (dying + p.v) * u.S - new, p.v * u.S - dying * u.V, new - (p.g + dying) * u.I]

    params = {"b": 0.01, "r": 0.4, "c": 0.002, "d": 0.1, "v": 0.1, "g": 0.1}
    model = ContinuousMachine(
        states={"S": 50, "V": 1, "I": 1}, params=params, dynamics=crowded, infected=["I"]
    )
    formula, (b, r, c, d, v, g) = in_letters(r0_formula(model), **{name: name for name in params})
    assert sympy.simplify(formula - b * (r - d) / c * r / (r + v) / (g + r)) == 0


@pytest.mark.slow
def test_a_disease_free_state_that_does_not_come_apart_is_refused_and_not_searched_for():
    model = models.treated_mosquitoes([interventions.fumigation(per_day=30)])
    with pytest.raises(ValueError, match="no formula for the disease-free state"):
        r0_formula(model)


@pytest.mark.slow
def test_larvae_whose_rest_is_the_root_of_a_quadratic_have_a_formula():
    boxes = {"host": hosts.sis(), "vector": vectors.si(), "environment": environments.constant()}
    model = library.assemble(**boxes, larvae=library.larvae.staged())
    formula, other = r0_formula(model), model.with_params({"environment.mortality": 0.15, "eggs": 15})
    value = formula.xreplace({symbol: float(other.params[symbol.name]) for symbol in formula.free_symbols})
    assert float(value) == approx(r0(other))


@pytest.mark.slow
def test_like_terms_are_collected_under_one_root_sign():
    formula = r0_formula(models.treated_mosquitoes())
    assert sympy.latex(formula).count(r"\sqrt") == 1
    # Written out, the numerator is a sum of 18 terms.
    assert max(len(each.args) for each in formula.atoms(sympy.Add)) <= 4
    assert len({sympy.latex(symbol) for symbol in formula.free_symbols}) == len(formula.free_symbols)
