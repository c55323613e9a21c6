"""The meaning of a model: machines, their composition, and solving and analysing them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from machines.compose.oapply import oapply
from machines.define.event import Event
from machines.define.infection import infection
from machines.define.machine import CompositeMachine, Machine
from machines.define.parameter import Parameter
from machines.define.primitives import ContinuousMachine, DelayMachine
from machines.define.series import Series

if TYPE_CHECKING:
    from machines.integrate.solution import Solution, SolveError
    from machines.integrate.solve import solve

__all__ = [
    "CompositeMachine",
    "ContinuousMachine",
    "DelayMachine",
    "Event",
    "Machine",
    "Parameter",
    "Series",
    "Solution",
    "SolveError",
    "infection",
    "oapply",
    "solve",
]

# These bring in Numba, SciPy, SymPy or pandas, so each is imported when it is first asked for.
_LATER = {
    "solve": "integrate.solve",
    "Solution": "integrate.solution",
    "SolveError": "integrate.solution",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LATER:
            raise AttributeError(f"module 'machines' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module(f"machines.{_LATER[name]}"), name))

    def __dir__() -> list[str]:
        return __all__
