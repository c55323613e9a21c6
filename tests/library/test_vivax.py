"""The P. vivax host, against flat equations and the reproduction numbers of VivaxModelR."""

import numpy as np
import pytest

from library import age_groups, assemble, environments, hosts, vectors
from machines import oapply, r0, solve
from wiring import Diagram


def test_it_follows_its_flat_equations(by_scipy):
    F, f, r, gamma, alpha, beta = 0.55 * 0.02 + 0.001, 1 / 72, 1 / 60 + 0.01, 1 / 223, 0.2, 0.6

    def field(t, y, past):
        S0, SL, IL, I0 = y
        return [
            -(1 - alpha * beta) * F * S0 + (alpha * beta * (F + f) + gamma) * SL + r * I0,
            alpha * (1 - beta) * F * S0 - ((1 - alpha + alpha * beta) * (F + f) + gamma) * SL + r * IL,
            (1 - alpha) * (F * S0 + (F + f) * SL) + F * I0 - (gamma + r) * IL,
            gamma * IL - (F + r) * I0,
        ]

    inputs = {"eir": 0.02, "importation": 0.001, "treatment": 0.01}
    host = hosts.vivax(treated=alpha, radical_cure=beta)
    run = solve(host, (0, 400), inputs=inputs, t_eval=[50, 400], rtol=1e-9)
    S0, SL, IL, I0 = expected = by_scipy(field, [990, 0, 10, 0], [50, 400])
    np.testing.assert_allclose(run.y, expected, rtol=1e-6)
    outputs = {"prevalence": (IL + I0) / 1000, "relapses": f * SL, "incidence": (1 - alpha * beta) * F * S0}
    for name, values in outputs.items():
        np.testing.assert_allclose(run[name], values, rtol=1e-6)


@pytest.mark.parametrize(
    ("transmission", "treated", "radical_cure", "expected"),
    [(0.01, 0, 0, 1.483914), (0.013, 0.2, 0.6, 1.347749)],
)
def test_r0_is_that_of_its_authors(transmission, treated, radical_cure, expected):
    diagram = Diagram()
    diagram.add_box("host", ["eir"], ["prevalence"])
    diagram.add_wire("host.prevalence", "host.eir", transmission)
    host = hosts.vivax(susceptibility=1, treated=treated, radical_cure=radical_cure)
    retyped = host.with_ports({"prevalence": ("prevalence", host.inputs["eir"].type)})
    assert r0(oapply(diagram, [retyped])) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("vector", vectors.__all__)
def test_it_takes_age_groups_and_fits_every_vector(vector):
    host = age_groups(hosts.vivax(), [0, 5])
    model = assemble(host=host, vector=getattr(vectors, vector)(), environment=environments.constant())
    end = solve(model, (0, 365))(365)
    assert end["host.prevalence"] > 0.5
    assert sum(end[name] for name in ("S0", "SL", "IL", "I0")) == pytest.approx(1000)
    assert model.flows["host.age_5.turnover.born_S0"].target == ("host.age_0.people.S0",)
