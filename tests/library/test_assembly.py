"""How `assemble` finds the wires of added boxes, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest

from library import assemble, environments, hosts, interventions, ports, vectors
from library.ports import EIR
from machines import ContinuousMachine, r0, solve
from wiring import PortType, WiringError


def village(**changes):
    boxes = {"host": hosts.sis(), "vector": vectors.si(), "environment": environments.constant()}
    return assemble(**boxes | changes)


def tally(inputs):
    return ContinuousMachine(inputs=inputs, states={"total": 0.0}, dynamics=lambda u, x, p, t: list(x))


def source(output):
    return ContinuousMachine(outputs=[output], readout=lambda u, x, p, t: [0.3])


@pytest.mark.parametrize(
    ("inputs", "each_day"),
    [
        ({"population": ports.People}, 1000),
        ({"population": ports.Mosquitoes}, 20_000),
        (["host_population"], 1000),
        (["vectors"], 20_000),
        (["mortality"], 0.1),
    ],
)
def test_an_added_box_reads_the_output_of_its_name_and_type(inputs, each_day):
    assert solve(village(count=tally(inputs)), (0, 2))["count.total"][-1] == pytest.approx(2 * each_day)


def test_an_added_box_reads_the_biting_rate_that_is_left_after_nets():
    nets = interventions.bed_nets(coverage=1, efficacy=0.5, half_life=np.inf)
    model = village(interventions=[nets], bites=tally(["biting_rate"]))
    assert solve(model, (0, 2))["bites.total"][-1] == pytest.approx(0.3)


@pytest.mark.parametrize("given", [source("killing"), [source("killing")], {"traps": source("killing")}])
def test_a_users_own_machine_serves_as_an_intervention(given):
    end = solve(village(interventions=given), (0, 100))(100)
    assert end["vector.population"] == pytest.approx(5000, rel=1e-5)


def test_a_host_with_untyped_ports_fits():
    own = ContinuousMachine(
        inputs=["eir"],
        states={"I": 10.0},
        outputs=["infectious", "population"],
        dynamics=lambda u, x, p, t: [0.55 * x.eir * (1000 - u.I) - 0.005 * u.I],
        readout=lambda u, x, p, t: [u.I, 1000],
    )
    ours, theirs = (solve(model, (0, 20))(20)["host.I"] for model in (village(), village(host=own)))
    assert theirs == pytest.approx(ours, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vector": hosts.sis()}, r"vector cannot be this host(.|\n)*input exposure(.|\n)*vectors.si\(\)"),
        ({"environment": environments.seasons()}, r"cannot be this weather(.|\n)*thermal\(weather\)"),
        ({"host": hosts.sis}, "not the function sis. Call it"),
        ({"interventions": [interventions.vaccination(rate=0.1)]}, r"host.vaccination(.|\n)*immune class"),
        ({"interventions": [interventions.bed_nets()] * 2}, "two boxes are called 'bed_nets'.*name="),
        ({"interventions": [interventions.bed_nets(name="nets 0.8")]}, "cannot hold a dot"),
        ({"interventions": [interventions.bed_nets(name=None)]}, "must be text"),
        ({"interventions": [source("kiling")]}, r"acts on nothing.*\(kiling\)"),
        ({"intervention": [interventions.bed_nets()]}, "assemble takes .* interventions"),
        ({"count": tally(["population"])}, "could read host.population or vector.population"),
        ({"count": tally(["cases"])}, r"nothing feeds count.cases(.|\n)*host.incidence"),
    ],
)
def test_a_box_that_does_not_fit_is_refused_with_a_way_out(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        village(**changes)


@pytest.mark.parametrize("kind", [PortType("bites"), replace(EIR, size=3)])
def test_a_port_of_the_right_name_and_the_wrong_type_is_not_said_to_be_lacking(kind):
    host = ContinuousMachine(
        inputs={"eir": kind}, outputs=["infectious", "population"], readout=lambda u, x, p, t: [1, 10]
    )
    with pytest.raises(WiringError) as caught:
        assemble(host=host, vector=vectors.si(), environment=environments.constant())
    assert f"input eir has the type ({kind}), but must have ({EIR})" in str(caught.value)
    assert "lacks" not in str(caught.value)


@pytest.mark.slow
def test_assemble_converts_the_units_of_a_users_box():
    per_year = PortType("rate per mosquito", "1/year")
    per_week = PortType("bites per mosquito", "1/week")
    weather = ContinuousMachine(
        outputs={"mortality": per_year, "biting_rate": per_week}, readout=lambda u, x, p, t: [36.5, 2.1]
    )
    spray = ContinuousMachine(outputs={"killing": per_year}, readout=lambda u, x, p, t: [36.5])
    boxes = {"host": hosts.sis(), "vector": vectors.si()}
    converted = assemble(**boxes, environment=weather, interventions={"spray": spray})
    in_days = assemble(**boxes, environment=environments.constant(mortality=0.1, biting_rate=0.3))
    # Killing halves both the mosquitoes' number and their life, and R0 goes as the root of that product.
    assert r0(converted) == pytest.approx(r0(in_days) / 2)
