"""The ports that a machine needs in order to serve as a host, a vector, and so on."""

from dataclasses import dataclass

from library.interfaces import (
    BLOODMEAL_INPUTS,
    BLOODMEAL_OUTPUTS,
    EIR,
    ENVIRONMENT_OUTPUTS,
    HOST_OUTPUTS,
    VECTOR_INPUTS,
    VECTOR_OUTPUTS,
    WEATHER_OUTPUTS,
)
from machines import Machine
from wiring import Port, Ports, WiringError, fits

# The longest text of a wrong argument that an error quotes in full.
_LONGEST_QUOTE = 60


@dataclass(frozen=True)
class Role:
    """What a machine must have to fill one of a model's main boxes.

    Attributes:
        inputs: The inputs that it needs. It may have more.
        outputs: The outputs that it needs. It may have more.
        example: A library box that would do, for error messages.
    """

    inputs: Ports
    outputs: Ports
    example: str


def _only(ports: Ports, *names: str) -> Ports:
    return {name: ports[name] for name in names}


SLOTS = {
    "host": Role({"eir": EIR}, _only(HOST_OUTPUTS, "infectious", "population"), "hosts.sis()"),
    "vector": Role(
        _only(VECTOR_INPUTS, "exposure", "mortality"),
        _only(VECTOR_OUTPUTS, "infectious", "population"),
        "vectors.si()",
    ),
    "bloodmeal": Role(BLOODMEAL_INPUTS, BLOODMEAL_OUTPUTS, "bloodmeals.standard()"),
    "environment": Role(
        {},
        _only(ENVIRONMENT_OUTPUTS, "biting_rate", "mortality"),
        "environments.constant() or environments.thermal(weather)",
    ),
    "weather": Role({}, WEATHER_OUTPUTS, "environments.seasons() or environments.observed(table)"),
}
# The role of an added box, of which no port is required.
NO_ROLE = Role({}, {}, "")


def check_machine(box: str, given: object) -> Machine:
    """What was given for a box, if it is a machine."""
    if isinstance(given, Machine):
        return given
    if callable(given) and hasattr(given, "__name__"):
        raise TypeError(f"{box} must be a machine, not the function {given.__name__}. Call it to get one.")
    example = f", such as {SLOTS[box].example}" if box in SLOTS else ""
    shown = repr(given) if len(repr(given)) < _LONGEST_QUOTE else f"a {type(given).__name__}"
    raise TypeError(f"{box} must be a machine{example}, not {shown}.")


def check_slot(slot: str, given: object) -> Machine:
    """Refuse a machine that lacks the slot's ports, and say what it seems to be instead."""
    machine = check_machine(slot, given)
    if faults := _faults(SLOTS[slot], machine):
        seems = next((other for other, role in SLOTS.items() if not _faults(role, machine)), "machine")
        raise WiringError(
            f"the {slot} cannot be this {seems}: {machine!r}.\n  {' '.join(faults)}\n"
            f"  Give it those ports, or use a box such as {SLOTS[slot].example}."
        )
    return machine


def _faults(role: Role, machine: Machine) -> list[str]:
    """A sentence for the ports that are missing, and one for each of the wrong type."""
    lacking = []
    unlike = []
    sides = (("input", role.inputs, machine.inputs), ("output", role.outputs, machine.outputs))
    for side, needed, offered in sides:
        for name, wanted in needed.items():
            if name not in offered:
                lacking.append(f"the {side} {name} ({wanted.type})")
            elif not types_agree(offered[name], wanted):
                unlike.append(
                    f"Its {side} {name} has the type ({offered[name].type}), but must have ({wanted.type})."
                )
    return [f"It lacks {', '.join(lacking)}.", *unlike] if lacking else unlike


def types_agree(offered: Port, wanted: Port) -> bool:
    """Whether one port can be wired to the other. Units may convert, and an untyped port agrees with any."""
    return offered.type is None or wanted.type is None or fits(offered.type, wanted.type)
