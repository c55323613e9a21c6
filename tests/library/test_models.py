"""The documented models against flat equations that SciPy solved at rtol 1e-12."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from library import environments, hosts, interventions, kumari_r0_as_printed, models, patches, vectors
from machines import r0, solve
from wiring import WiringError

*RUNS, PATCH_RUN = json.loads(Path(__file__).with_name("reference_runs.json").read_text())
EVERY_MODEL = pytest.mark.parametrize("make", [getattr(models, name) for name in models.__all__])


def assert_follows(model, run, **options):
    solution = solve(model, (0, run["t"][-1]), t_eval=run["t"], rtol=1e-9, atol=1e-12, **options)
    for name, expected in run["states"].items():
        np.testing.assert_allclose(solution[name], expected, rtol=0, atol=1e-6 * max(expected), err_msg=name)


def measure(keyword, value):
    name, _, per_day = keyword.partition("_")
    return getattr(interventions, name)(**{per_day or "rate": value})


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run["model"])
def test_each_model_gives_its_reference_run(run):
    model = getattr(models, run["model"])([measure(*each) for each in run.get("intervention", {}).items()])
    if "environment" in run:
        model = model.replace(environment=environments.climate(environments.seasons()))
    assert model.state_names == tuple(run["states"])
    if "method" in run:
        assert_follows(model, run, params=run["params"], u0=run["u0"], method="euler", dt=0.01)
    else:
        assert {name: model.params[name] for name in run["params"]} == pytest.approx(run["params"])
        assert_follows(model, run)


def test_three_ross_macdonald_patches_give_their_reference_run():
    model = patches(
        PATCH_RUN["time_at_risk"],
        host=[hosts.sis(population=n, initial_prevalence=0.3) for n in PATCH_RUN["hosts"]],
        vector=[vectors.ross_macdonald(population=n, initial_prevalence=0.1) for n in PATCH_RUN["vectors"]],
        environment=environments.constant(),
    )
    assert_follows(model, PATCH_RUN)


@pytest.mark.parametrize(
    ("make", "params", "expected"),
    [
        (models.ross_macdonald, {}, 1.652727),
        (models.ross_macdonald_delay, {}, 1.652727),
        (models.sis_si, {"biting_rate": 1}, 1),
        (models.sia_si, {}, 5.354126135),
        (models.treated_mosquitoes, {}, 7.10633001),
        (models.treated_mosquitoes, {"encounter": 0, "waning": 0.5}, 8.0687153),
        (models.treated_mosquitoes, {"encounter": 1, "waning": 0}, 5.9356429),
        (models.treated_mosquitoes, {"encounter": 1, "waning": 1}, 6.19379738),
        (models.treated_mosquitoes, {"encounter": 0.5, "waning": 0.05}, 6.1214384),
    ],
)
def test_each_model_has_the_r0_of_its_source(make, params, expected):
    assert r0(make(), params) == pytest.approx(expected)


def test_kumaris_printed_r0_follows_the_number_of_mosquitoes_though_the_model_does_not():
    model, more = models.seir_si(), {"vector.population": 40_000}
    assert kumari_r0_as_printed(model) == pytest.approx(1.35 * np.exp(-1 / 30))
    assert kumari_r0_as_printed(model, more) == pytest.approx(2.7 * np.exp(-1 / 30))
    assert r0(model, more) == pytest.approx(r0(model))


def test_kumaris_printed_r0_needs_a_constant_biting_rate():
    with pytest.raises(ValueError, match=r"needs the parameter environment\.biting_rate"):
        kumari_r0_as_printed(models.seir_si_climate())


def test_the_two_ross_macdonald_models_have_one_diagram():
    assert models.ross_macdonald().diagram == models.ross_macdonald_delay().diagram


@pytest.mark.slow
@EVERY_MODEL
def test_every_parameter_has_a_symbol_a_unit_a_doc_and_bounds_that_hold_it(make):
    measures = [interventions.mass_treatment(every=30)]
    if make is not models.seir_direct:
        measures += [interventions.bed_nets(), interventions.indoor_spraying()]
    for name, value in make(interventions=measures).params.items():
        assert value.symbol and value.unit and value.doc, name
        assert value.bounds[0] <= value <= value.bounds[1], name


@pytest.mark.slow
@EVERY_MODEL
def test_a_model_with_an_intervention_survives_pickling(make):
    model = make(interventions=[interventions.mass_treatment(start=5)])
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(solve(copy, (0, 20)).y, solve(model, (0, 20)).y)


@pytest.mark.parametrize("make", [models.sis_si, models.seir_si, models.treated_mosquitoes])
def test_initial_values_follow_the_population(make):
    model = make().with_params({"host.population": 5000, "host.initial_prevalence": 0.2})
    start = dict(zip(model.state_names, model.initial_state(), strict=True))
    assert (start["host.S"], start["host.I"]) == (4000, 1000)


@pytest.mark.parametrize(
    "needs_mosquitoes",
    [interventions.bed_nets(), interventions.indoor_spraying(), interventions.fumigation(per_day=1)],
)
def test_the_model_without_mosquitoes_refuses_to_act_on_them(needs_mosquitoes):
    with pytest.raises(WiringError, match=f"seir_direct: {needs_mosquitoes.name} acts on mosquitoes"):
        models.seir_direct([needs_mosquitoes])


def test_the_model_without_mosquitoes_takes_vaccination():
    model = models.seir_direct([interventions.vaccination(per_day=10)])
    end = solve(model, (0, 20), params={"transmission": 0, "turnover": 0})(20)
    assert end["host.S"] == pytest.approx(9990 - 200, abs=0.01)


@pytest.mark.slow
def test_importing_the_library_and_building_a_model_loads_no_heavy_package():
    script = (
        "import sys, library; library.models.seir_si_climate();"
        "print([name for name in ('pandas', 'scipy', 'numba', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
