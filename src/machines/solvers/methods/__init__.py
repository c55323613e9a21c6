"""The compiled methods. A family's file has its stepper, and a method's file its coefficients."""

from machines.solvers.methods.classical import EULER, RK4
from machines.solvers.methods.dop853 import DOP853
from machines.solvers.methods.dormand_prince import DORMAND_PRINCE
from machines.solvers.methods.rodas5p import RODAS5P
from machines.solvers.methods.stabilized import STABILIZED
from machines.solvers.methods.tsitouras import TSITOURAS

__all__ = ["DOP853", "DORMAND_PRINCE", "FIXED_STEP", "METHODS", "RODAS5P", "STABILIZED", "TSITOURAS"]

METHODS = {
    method.name: method for method in (DORMAND_PRINCE, TSITOURAS, DOP853, STABILIZED, RODAS5P, EULER, RK4)
}
FIXED_STEP = frozenset(name for name, method in METHODS.items() if not method.order)
