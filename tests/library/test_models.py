"""The documented models against flat equations that SciPy solved at rtol 1e-12."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from library import environments, hosts, interventions, models, patches, vectors
from machines import solve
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


def test_the_two_ross_macdonald_models_have_one_diagram():
    assert models.ross_macdonald().diagram == models.ross_macdonald_delay().diagram


@EVERY_MODEL
def test_every_parameter_has_a_symbol_a_unit_a_doc_and_bounds_that_hold_it(make):
    measures = [interventions.mass_treatment(every=30)]
    if make is not models.seir_direct:
        measures += [interventions.bed_nets(), interventions.indoor_spraying()]
    for name, value in make(measures).params.items():
        assert value.symbol and value.unit and value.doc, name
        assert value.bounds[0] <= value <= value.bounds[1], name


@EVERY_MODEL
def test_a_model_with_an_intervention_survives_pickling(make):
    model = make([interventions.mass_treatment(start=5)])
    copy = pickle.loads(pickle.dumps(model))
    state = model.initial_state()
    assert dict(copy.params) == dict(model.params)
    np.testing.assert_array_equal(copy.initial_state(), state)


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


def test_importing_the_library_and_building_a_model_loads_no_heavy_package():
    script = (
        "import sys, library; library.models.seir_si_climate();"
        "print([name for name in ('pandas', 'scipy', 'numba', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
