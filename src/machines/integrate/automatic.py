"""What `method="auto"` decides before a run: its explicit method, and the thresholds for leaving it.

`solvers/selector.py` makes the choices during the run. Costs are rough counts of arithmetic operations.
"""

from machines.compile.program import Program
from machines.integrate.problem import Problem, SolverOptions
from machines.integrate.system import CompiledSystem
from machines.solvers.methods import DOP853, DORMAND_PRINCE, STABILIZED, TSITOURAS
from machines.solvers.selector import STABILIZED_VOTES, ImplicitChoice, Selector, StabilizedChoice
from machines.solvers.stepper import Method

# From this many states on, the stages of a step no longer fit in the processor's cache.
_MANY_STATES = 6000
# Below this `rtol` the method of order 8 is the quicker, if nothing cuts its steps short. With many states,
# its sixteen stages make it pay later.
_TIGHT = 5e-7
_TIGHT_WITH_MANY_STATES = 2e-8
# The cost of one call of a Python function.
_CALL_COST = 10_000
# An implicit step takes at least as long as this many explicit ones.
_LEAST_IMPLICIT_COST = 2.0
# Through a Python function of more numbers than this, a Jacobian for every step is too dear.
_MOST_ARGUMENTS = 50


def explicit_method(system: CompiledSystem, options: SolverOptions) -> Method:
    """The high order needs long smooth stretches, which lags, tables, pulses and switches on states spoil."""
    program = system.program
    # A kink on the states is mostly a guard, such as max(I, 0), which is seldom crossed.
    has_switches = len(system.switches.roots) > len(system.state_kinks)
    is_rough = program.tables or program.calls or has_switches or system.forced or options.dt
    if system.size < _MANY_STATES:
        return DOP853 if options.rtol < _TIGHT and not is_rough else DORMAND_PRINCE
    # Tsitouras's fewer steps tell only where the rates take most of the time.
    return DOP853 if options.rtol < _TIGHT_WITH_MANY_STATES and not is_rough else TSITOURAS


def allow_switching(selector: Selector, plain: Method, program: Program) -> None:
    """Let the selector go from this explicit method to the stabilized and the implicit one."""
    selector.plain = selector.current
    selector.stabilized = _stabilized_choice(plain)

    implicit = selector.implicit
    implicit.is_allowed = True
    implicit.cost = _LEAST_IMPLICIT_COST
    # Compiling a Jacobian takes as long as some thousands of steps. A small model's is kept for many runs.
    implicit.setup_cost = 100 if program.calls else min(1000 + program.cost, 5000)


def set_stiffness_bound(implicit: ImplicitChoice, plain: Method, problem: Problem) -> None:
    """Say above which stiffness a step of this run speaks for the implicit method, and until when."""
    # At a tight tolerance a stiff state's accuracy limits the step, some way inside the stability region.
    implicit.bound = plain.stability * min(0.75, 6 * problem.options.rtol ** (1 / plain.order))
    implicit.end = problem.span[1]


def _stabilized_choice(plain: Method) -> StabilizedChoice:
    """The thresholds between a plain method and the stabilized one."""
    bound = 0.95 * STABILIZED.stability
    cost = (STABILIZED.stages - 1) / (plain.stages - 1)
    return StabilizedChoice(
        stepper=STABILIZED.stepper(),
        votes_needed=STABILIZED_VOTES,
        plain_bound=0.75 * plain.stability,
        bound=bound,
        cost=cost,
        break_even=cost * plain.stability / bound,
    )


def step_cost(system: CompiledSystem) -> int:
    """The cost of a Dormand-Prince step: seven evaluations of the rates, its sums, and its control."""
    return 7 * _evaluation_cost(system.program) + 60 * system.size + 500


def implicit_cost(system: CompiledSystem, algebra: float) -> float:
    """How many Dormand-Prince steps take as long as an implicit one, whose linear algebra has this cost."""
    return _LEAST_IMPLICIT_COST + (algebra + 2 * _evaluation_cost(system.jacobian[2])) / step_cost(system)


def has_cheap_jacobian(system: CompiledSystem) -> bool:
    return all(count <= _MOST_ARGUMENTS for _, count in system.program.calls.values())


def _evaluation_cost(program: Program) -> int:
    return program.cost + _CALL_COST * len(program.calls)
