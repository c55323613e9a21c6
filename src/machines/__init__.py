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
    from machines.analyse.equilibrium import Equilibrium, equilibrium
    from machines.analyse.fitting.fit import Fit, fit
    from machines.analyse.formula import r0_formula
    from machines.analyse.reproduction import next_generation, r0
    from machines.analyse.sensitivity import elasticities, prcc
    from machines.analyse.sweeping.sweep import sweep
    from machines.integrate.solution import Solution, SolveError
    from machines.integrate.solve import solve
    from machines.present.equations import equations
    from machines.present.sbml.document import to_sbml

__all__ = [
    "CompositeMachine",
    "ContinuousMachine",
    "DelayMachine",
    "Equilibrium",
    "Event",
    "Fit",
    "Machine",
    "Parameter",
    "Series",
    "Solution",
    "SolveError",
    "elasticities",
    "equations",
    "equilibrium",
    "fit",
    "infection",
    "next_generation",
    "oapply",
    "prcc",
    "r0",
    "r0_formula",
    "solve",
    "sweep",
    "to_sbml",
]

# These bring in Numba, SciPy, SymPy or pandas, so each is imported when it is first asked for.
_LATER = {
    "solve": "integrate.solve",
    "Solution": "integrate.solution",
    "SolveError": "integrate.solution",
    "equilibrium": "analyse.equilibrium",
    "Equilibrium": "analyse.equilibrium",
    "next_generation": "analyse.reproduction",
    "r0": "analyse.reproduction",
    "r0_formula": "analyse.formula",
    "elasticities": "analyse.sensitivity",
    "prcc": "analyse.sensitivity",
    "sweep": "analyse.sweeping.sweep",
    "fit": "analyse.fitting.fit",
    "Fit": "analyse.fitting.fit",
    "equations": "present.equations",
    "to_sbml": "present.sbml.document",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LATER:
            raise AttributeError(f"module 'machines' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module(f"machines.{_LATER[name]}"), name))

    def __dir__() -> list[str]:
        return __all__
