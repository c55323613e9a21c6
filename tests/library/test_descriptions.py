"""Every box describes its states, ports and parameters, in units that agree."""

import pytest

import library
from library import bloodmeals, environments, hosts, interventions, larvae, models, ports, vectors
from machines import check_units, load, solve
from wiring import PortType

SMALL = {"ages": [0, 2, 5, 10], "biting_classes": 1}
PAID = {"unit_cost": 1, "start": 5}
BOXES = {
    **{name: getattr(hosts, name) for name in ("sis", "sia", "seir", "vivax")},
    **{name: getattr(vectors, name) for name in vectors.__all__},
    **{name: getattr(larvae, name) for name in larvae.__all__},
    **{
        name: getattr(environments, name)
        for name in ("constant", "climate", "thermal", "rain_fed", "seasons")
    },
    "fourier": lambda: environments.fourier([1, 0.5, 0, 0, 0, 0, 0]),
    "degree_days": lambda: vectors.sei(degree_days=111),
    "imperial": lambda: hosts.imperial(**SMALL, nets=0.5, burden=True),
    "standard": bloodmeals.standard,
    "frequency_dependent": bloodmeals.frequency_dependent,
    "feeding_cycle": lambda: bloodmeals.feeding_cycle(nets=0.5, spraying=0.5, net_retention=700, net_cost=1),
    **{
        name: lambda name=name: getattr(interventions, name)(**PAID)
        for name in interventions.__all__
        if name not in ("fumigation", "vaccination")
    },
    "fumigation": lambda: interventions.fumigation(per_day=5, **PAID),
    "vaccination": lambda: interventions.vaccination(rate=0.1, **PAID),
}
MEASURES = [interventions.chemoprevention(**PAID), interventions.vaccine(**PAID)]
PLACE = {"vector": vectors.seei(), "environment": environments.thermal(), "larvae": larvae.logistic()}
MODELS = {
    **{name: getattr(models, name) for name in models.__all__ if name != "imperial"},
    "imperial": lambda: models.imperial(**SMALL),
    "programme": lambda: models.imperial(**SMALL, nets=0.5, net_cost=1, burden=True, interventions=MEASURES),
    "district": lambda: models.district(population=1000),
    "ages": lambda: library.assemble(
        host=library.age_groups(hosts.sis(), [0, 5]), **PLACE, interventions=MEASURES
    ),
    "patches": lambda: library.patches(
        [[1, 0], [0, 1]], host=hosts.sis(), **PLACE, dispersal=[[0, 0.1], [0.1, 0]]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOXES)
def test_a_box_describes_everything_and_its_units_agree(name):
    box = BOXES[name]()
    for port in (*box.inputs.values(), *box.outputs.values()):
        assert port.symbol and port.doc and port.type.unit and port.type.additive is not None
    for each in (*box.model.spec.params.meanings, *box.model.spec.states.descriptions):
        assert each.symbol and each.doc and each.unit
    assert check_units(box) == []


@pytest.mark.parametrize("name", MODELS)
def test_a_models_units_agree(name):
    assert check_units(MODELS[name]()) == []


def test_the_port_types_equal_those_without_units_or_marks():
    assert PortType("people") == ports.People
    assert PortType("money a day") == ports.Cost
    assert PortType("rate per person", "1/day") == ports.PerPerson
    assert [getattr(ports, name).additive for name in ("People", "Emergence", "Prevalence")] == [
        True,
        True,
        False,
    ]


@pytest.mark.slow
def test_a_file_of_version_1_takes_todays_boxes(request):
    saved = load(request.config.rootpath / "tests/machines/exchange/saved/version_1/sis_si.json")
    boxes = {"host": hosts.seir(), "vector": vectors.sei(), "environment": environments.thermal()}
    swapped = solve(saved.replace(**boxes, bloodmeal=bloodmeals.standard()), (0, 50))(50)
    assert swapped["prevalence"] == pytest.approx(solve(library.assemble(**boxes), (0, 50))(50)["prevalence"])
