"""From the words on the command line to a machine."""

from collections.abc import Hashable, Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import machines
from library import models
from machines import Machine
from wiredyn.command.user_scripts import exit_as_error, run_script
from wiring import Diagram


def load(model: str, settings: Iterable[tuple[str, float]] = ()) -> Machine:
    """The documented model of that name, or the machine in that file, with these values set in turn."""
    machine = find(model)
    if isinstance(machine, Diagram):
        raise ValueError(f"{model} is a diagram, which can only be drawn. Fill it with oapply first.")
    for name, value in settings:
        machine = _with_value(machine, name, value)
    return machine


def find(model: str) -> Machine | Diagram:
    file, _, name = model.rpartition(":")
    if file.endswith(".py"):
        return _from_file(Path(file), name)
    if model in models.__all__:
        documented: Machine = getattr(models, model)()
        return documented
    if model.endswith(".py"):
        raise ValueError(f"say which machine in the file is meant, as in {model}:model.")
    path = Path(model).expanduser()
    if path.is_file():
        return machines.from_sbml(path) if _is_xml(path) else machines.load(path)
    if path.suffix or path.exists():
        raise ValueError(f"there is no file {path}.")
    raise ValueError(
        f"there is no model {model!r}. {_choices(model, models.__all__)} "
        "Or give a saved model, an SBML file or file.py:name."
    )


def _is_xml(path: Path) -> bool:
    """By its first sign, after any byte-order mark, since a download may have any name."""
    with path.open("rb") as file:
        return file.read(1024).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def model_to_fit(model: str) -> tuple[Any, Any]:
    """A machine or a function that makes one, and the `free` of its Python file, if it has any."""
    file, _, name = model.rpartition(":")
    if not file.endswith(".py"):
        return models.district if model == "district" else load(model), None
    defined = _defined(Path(file), name)
    return defined[name], defined.get("free")


def load_scenarios(address: str) -> Mapping[Hashable, Machine]:
    """The machines by name that a Python file defines, or that a function of that file returns."""
    file, _, name = address.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(
            f"name a Python file and its dict of scenarios, as in plan.py:scenarios, not {address}."
        )
    path = Path(file)
    defined = run_script(path)
    if name not in defined:
        raise ValueError(f"{path} defines no {name!r}. It should be a dict of machines by name.")
    found = defined[name]
    with exit_as_error(path):
        found = found() if callable(found) else found
    if not (isinstance(found, Mapping) and found and all(isinstance(x, Machine) for x in found.values())):
        raise ValueError(f"{address} must be a dict of machines by name, or a function that returns one.")
    return found


def _defined(path: Path, name: str) -> dict[str, object]:
    """All that a Python file defines, which must include that name."""
    defined = run_script(path)
    if name not in defined:
        known = [each for each, value in defined.items() if isinstance(value, Machine | Diagram)]
        raise ValueError(f"{path} defines no {name!r}. {_choices(name, known)}")
    return defined


def _from_file(path: Path, name: str) -> Machine | Diagram:
    found = _defined(path, name)[name]
    with exit_as_error(path):
        found = found() if callable(found) else found
    if not isinstance(found, Machine | Diagram):
        raise ValueError(
            f"{path}:{name} must be a machine or a function that returns one, not a {type(found).__name__}."
        )
    return found


def _choices(name: str, known: list[str]) -> str:
    near = get_close_matches(name, known, n=1)
    return f"Did you mean {near[0]}?" if near else f"The models are: {', '.join(known) or 'none'}."


def _with_value(machine: Machine, name: str, value: float) -> Machine:
    if name in machine.inputs:
        return machine.with_inputs({name: value})
    try:
        return machine.with_params({name: value})
    except KeyError as no_parameter:
        try:
            return machine.with_states({name: value})
        except KeyError as no_state:
            is_state = _stem(name) in map(_stem, machine.state_names)
            raise (no_state if is_state else no_parameter) from None


def _stem(path: str) -> str:
    return path.rpartition(".")[2].partition("[")[0]
