"""The ports that a machine needs in order to serve as a host, a vector, and so on."""

from typing import Any

from library.interfaces import BLOODMEAL_INPUTS, BLOODMEAL_OUTPUTS
from library.ports import EIR, BitingRate, Exposure, Mosquitoes, People, PerMosquito, Rainfall, Temperature
from machines import Machine
from wiring import WiringError

SLOTS: dict[str, dict[str, Any]] = {
    "host": {"inputs": {"eir": EIR}, "outputs": {"infectious": People, "population": People}},
    "vector": {
        "inputs": {"exposure": Exposure, "mortality": PerMosquito},
        "outputs": {"infectious": Mosquitoes, "population": Mosquitoes},
    },
    "bloodmeal": {"inputs": BLOODMEAL_INPUTS, "outputs": BLOODMEAL_OUTPUTS},
    "environment": {"inputs": {}, "outputs": {"biting_rate": BitingRate, "mortality": PerMosquito}},
    "weather": {"inputs": {}, "outputs": {"temperature": Temperature, "rainfall": Rainfall}},
}
_EXAMPLES = {
    "host": "hosts.sis()",
    "vector": "vectors.si()",
    "bloodmeal": "bloodmeals.standard()",
    "environment": "environments.constant() or environments.thermal(weather)",
    "weather": "environments.seasons() or environments.observed(table)",
}


def check_machine(box: str, given: Any) -> None:
    if isinstance(given, Machine):
        return
    if callable(given) and hasattr(given, "__name__"):
        raise TypeError(f"{box} must be a machine, not the function {given.__name__}. Call it to get one.")
    example = f", such as {_EXAMPLES[box]}" if box in _EXAMPLES else ""
    shown = repr(given) if len(repr(given)) < 60 else f"a {type(given).__name__}"
    raise TypeError(f"{box} must be a machine{example}, not {shown}.")


def check_slot(slot: str, machine: Machine) -> None:
    """Refuse a machine that lacks the slot's ports, and say what it seems to be instead."""
    check_machine(slot, machine)
    if faults := _faults(slot, machine):
        seems = next((other for other in SLOTS if not _faults(other, machine)), "machine")
        raise WiringError(
            f"the {slot} cannot be this {seems}: {machine!r}.\n  {' '.join(faults)}\n"
            f"  Give it those ports, or use a box such as {_EXAMPLES[slot]}."
        )


def _faults(slot: str, machine: Machine) -> list[str]:
    """A sentence for the ports that are missing, and one for each of the wrong type."""
    lacking, unlike = [], []
    for side, offered in (("input", machine.inputs), ("output", machine.outputs)):
        for name, wanted in SLOTS[slot][f"{side}s"].items():
            if name not in offered:
                lacking.append(f"the {side} {name} ({wanted})")
            elif (found := offered[name].type) not in (None, wanted):
                unlike.append(f"Its {side} {name} has the type ({found}), but must have ({wanted}).")
    return [f"It lacks {', '.join(lacking)}.", *unlike] if lacking else unlike
