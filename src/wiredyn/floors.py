"""The three packages below `wiredyn`. Their names are common words, so a user's own file may hide one."""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

_FLOORS = ("wiring", "machines", "library")


def import_floors() -> list[ModuleType]:
    for name in _FLOORS:
        found = _file_of(name)
        if found and found.resolve() != (Path(__file__).parents[1] / name / "__init__.py").resolve():
            culprit = found.parent if found.name == "__init__.py" else found
            raise ImportError(
                f"{culprit} hides wiredyn's own package {name!r}. "
                f"Rename it, for example to my_{culprit.name}, and start Python again."
            )
    return [import_module(name) for name in _FLOORS]


def _file_of(name: str) -> Path | None:
    """Where `import name` would lead. The file is not run, since it may itself import wiredyn."""
    if name in sys.modules:
        file = getattr(sys.modules[name], "__file__", None)
    else:
        spec = find_spec(name)
        file = spec and spec.origin
    return Path(file) if file else None
