"""Disease models made by wiring boxes. Every public name is here: `wiredyn.solve`, `wiredyn.Diagram`, ..."""

from typing import TYPE_CHECKING, Any

from wiredyn.explorer import explore as explore
from wiredyn.floors import import_floors

__version__ = "0.1.0"

_HOMES = {name: floor for floor in import_floors() for name in floor.__all__}

if TYPE_CHECKING:
    from library import *  # noqa: F403
    from machines import *  # noqa: F403
    from wiring import *  # noqa: F403
else:
    __all__ = sorted([*_HOMES, "explore"])

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'wiredyn' has no attribute {name!r}")
        return globals().setdefault(name, getattr(_HOMES[name], name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
