"""What `method="auto"` chooses: its explicit method, and when an implicit one is worth its cost."""

from machines.integrate.problem import SolverOptions
from machines.integrate.system import CompiledSystem
from machines.solvers.methods import DOP853, DORMAND_PRINCE, STABILIZED, TSITOURAS
from machines.solvers.stabilizing import PATIENCE, Stabilizing
from machines.solvers.stepper import Method
from machines.solvers.stiffness import Switching

# Below this `rtol` the method of order 8 is the quicker, if nothing cuts its steps short.
# Its sixteen stages of a large model do not fit in the cache, so there it pays later.
_TIGHT, _TIGHT_IF_LONG = 5e-7, 2e-8
LONG = 6000
# A call of Python takes as long as some ten thousand operations.
_CALL = 10_000
# An implicit step takes at least as long as this many explicit ones.
_LEAST_COST = 2.0
# Through a Python function of more numbers than this, a Jacobian for every step is too dear.
_MOST_ARGUMENTS = 50


def explicit_method(system: CompiledSystem, options: SolverOptions) -> Method:
    """The high order needs long smooth stretches, which lags, tables, pulses and switches on states spoil."""
    program = system.program
    is_rough = program.tables or program.calls or system.switches.roots or system.forced or options.dt
    # Tsitouras's fewer steps tell only where the rates take most of the time.
    tight, plain = (_TIGHT, DORMAND_PRINCE) if system.size < LONG else (_TIGHT_IF_LONG, TSITOURAS)
    return DOP853 if options.rtol < tight and not is_rough else plain


def step_cost(system: CompiledSystem) -> int:
    """About how many operations a Dormand-Prince step takes."""
    program = system.program
    return 7 * (program.cost + _CALL * len(program.calls)) + 60 * system.size + 500


def stabilizing_for(plain: Method) -> Stabilizing:
    cost, reach = (STABILIZED.stages - 1) / (plain.stages - 1), 0.95 * STABILIZED.stability
    limits = {"bound": 0.75 * plain.stability, "reach": reach, "even": cost * plain.stability / reach}
    return Stabilizing(plain.stepper(), STABILIZED.stepper(), patience=PATIENCE, cost=cost, **limits)


def switching_for(system: CompiledSystem, explicit: Method, rtol: float) -> Switching:
    """At a tight tolerance a stiff state's accuracy limits the step, some way inside the stability region."""
    bound = explicit.stability * min(0.75, 6 * rtol ** (1 / explicit.order))
    # Making a Jacobian takes as long as some thousands of steps. A small model's is kept for many runs.
    worth = 100 if system.program.calls else min(1000 + system.program.cost, 5000)
    return Switching(is_on=True, bound=bound, cost=_LEAST_COST, worth=worth)


def implicit_cost(system: CompiledSystem, algebra: float) -> float:
    """How many Dormand-Prince steps take as long as an implicit one, with so many operations of algebra."""
    jacobian = system.jacobian[2]
    return _LEAST_COST + (algebra + 2 * (jacobian.cost + _CALL * len(jacobian.calls))) / step_cost(system)


def has_cheap_jacobian(system: CompiledSystem) -> bool:
    return all(count <= _MOST_ARGUMENTS for _, count in system.program.calls.values())
