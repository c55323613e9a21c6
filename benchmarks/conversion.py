"""What `wire` and the conversion of units cost in a run."""

import numpy as np

from benchmarks.measure import race, versus
from wiredyn import ContinuousMachine, Diagram, PortType, oapply, solve, wire

TIMES = np.linspace(0, 3650, 101)
# A rate of 1 a day, in each unit.
DAYS = {"1/day": 1, "1/year": 365, "1/hour": 1 / 24}


def boxes(people_unit, mosquito_unit):
    """Ross-Macdonald, with outputs in these units, and inputs for each day."""

    def box(given, taken, unit, biting, loss):
        return ContinuousMachine(
            inputs={taken: PortType(taken, "1/day")},
            states={"infected": 0.01},
            outputs={given: PortType(given, unit)},
            params={"biting": biting * DAYS[unit], "loss": loss},
            dynamics=lambda u, x, p, t: [x[0] * (1 - u.infected) - p.loss * u.infected],
            readout=lambda u, x, p, t: [p.biting * u.infected],
        )

    return {
        "people": box("exposure", "eir", people_unit, 0.15, 0.01),
        "mosquitoes": box("eir", "exposure", mosquito_unit, 0.3, 0.1),
    }


def rows():
    converted = wire(boxes("1/hour", "1/year"))
    in_days = boxes("1/day", "1/day")
    diagram = Diagram()
    for name, machine in in_days.items():
        diagram.add_box(name, machine.inputs, machine.outputs)
    diagram.add_wires([("people.exposure", "mosquitoes.exposure"), ("mosquitoes.eir", "people.eir")])
    by_hand = oapply(diagram, in_days)
    runs = [lambda model=model: solve(model, (0, 3650), t_eval=TIMES).y for model in (converted, by_hand)]
    np.testing.assert_allclose(runs[0](), runs[1](), rtol=1e-6)
    ours, theirs = race(*runs)
    yield versus("A model made by `wire`, whose wires convert units", ours, "wired by hand", theirs, 0.9)
