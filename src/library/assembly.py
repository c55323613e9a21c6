"""The one diagram that joins a host, a vector and an environment."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from library import bloodmeals
from library.attachment import Wires, attach, diagram_of
from library.slots import check_machine, check_slot
from machines import CompositeMachine, Machine, oapply
from wiring import WiringError

Interventions: TypeAlias = Iterable[Machine] | Mapping[str, Machine] | Machine | None

# The wires within one place, but for the biting rate, which passes through the interventions.
MOSQUITO_WIRES: Wires = [
    ("environment.mortality", "vector.mortality"),
    ("bloodmeal.exposure", "vector.exposure"),
    ("vector.population", "bloodmeal.vectors"),
    ("vector.infectious", "bloodmeal.infectious_vectors"),
]
_STAYING_HOME: Wires = [
    ("bloodmeal.eir", "host.eir"),
    ("host.population", "bloodmeal.hosts"),
    ("host.infectious", "bloodmeal.infectious_hosts"),
]


def assemble(
    *,
    host: Machine,
    vector: Machine,
    environment: Machine,
    bloodmeal: Machine | None = None,
    interventions: Interventions = (),
    **more_boxes: Machine,
) -> CompositeMachine:
    """Wire a host, a vector and an environment together through a bloodmeal, by default the standard one.

    ```python
    assemble(host=hosts.seir(), vector=vectors.treated(), environment=environments.thermal(),
             interventions=[interventions.bed_nets(coverage=0.8, start=365)])
    ```

    Interventions (a list, or a dict by box name) and `more_boxes` are wired by the names of their ports.
    An output, such as `killing`, adds to the input of that name on the four main boxes. An input reads the
    one output of its name and type; `host_population` says whose. Boxes with `biting_rate` both in and out
    are chained between the environment and the bloodmeal.
    """
    main = main_boxes(host, vector, environment, bloodmeals.standard() if bloodmeal is None else bloodmeal)
    return wired(main, [*MOSQUITO_WIRES, *_STAYING_HOME], interventions, more_boxes)


def main_boxes(
    host: Machine, vector: Machine, environment: Machine, bloodmeal: Machine
) -> dict[str, Machine]:
    """The four boxes, each checked against its slot."""
    boxes = {"environment": environment, "bloodmeal": bloodmeal, "host": host, "vector": vector}
    for slot, machine in boxes.items():
        check_slot(slot, machine)
    return boxes


def wired(
    main: Mapping[str, Machine], wires: Wires, interventions: Interventions, more: Mapping[str, Machine]
) -> CompositeMachine:
    """The main boxes with these wires, and the others attached to them."""
    for name, machine in more.items():
        if not isinstance(machine, Machine) and not callable(machine):
            raise TypeError(
                "assemble takes host, vector, environment, bloodmeal and interventions. Any other keyword "
                f"adds a box and must be a machine, but {name} is {machine!r}. "
                "Set parameters with with_params."
            )
        check_machine(name, machine)
    measures = by_name(interventions, taken=[*main, *more])
    boxes = {**main, **measures, **more}
    return oapply(diagram_of(boxes, attach(main, measures, more, wires)), boxes)


def by_name(interventions: Interventions, taken: Iterable[str]) -> dict[str, Machine]:
    """The interventions by the names of their boxes. A user's own machine is `intervention0`, and so on."""
    if isinstance(interventions, Mapping):
        pairs = list(interventions.items())
    else:
        listed: Any = [] if interventions is None else interventions
        listed = listed if is_list(listed) else [listed]
        pairs = [(getattr(each, "name", f"intervention{i}"), each) for i, each in enumerate(listed)]
    named: dict[str, Machine] = {}
    for name, machine in pairs:
        check_machine("an intervention", machine)
        if name in named or name in taken:
            raise WiringError(f"two boxes are called {name!r}. Give the intervention another with name=.")
        named[name] = machine
    return named


def is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | Mapping)
