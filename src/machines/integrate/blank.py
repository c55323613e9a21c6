"""What a system and a way of options decide of a course. It is made once, and copied for each run."""

import numpy as np

from machines.compile.view import address
from machines.compile.workspace import OPERATIONS_AT_A_TIME
from machines.expression.tables import Array
from machines.integrate.problem import OURS, SolverOptions
from machines.integrate.system import CompiledSystem
from machines.solvers import course as c
from machines.solvers.tableau import DORMAND_PRINCE, FIXED_STEP

_KEPT = 16


def blank_course(system: CompiledSystem, options: SolverOptions) -> tuple[c.IntegratorState, Array]:
    """A course, and its rows."""
    if not isinstance(options.atol, float):
        return _course(system, options), _rows(system, options)
    blank = system.blanks.get(options)
    if blank is None:
        if len(system.blanks) > _KEPT:
            system.blanks.clear()
        blank = system.blanks[options] = _course(system, options), _rows(system, options)
    return c.IntegratorState.from_buffer_copy(blank[0]), blank[1].copy()


def _course(system: CompiledSystem, options: SolverOptions) -> c.IntegratorState:
    method, program = options.method, system.program
    tableau, is_fixed = FIXED_STEP.get(method, DORMAND_PRINCE), method in FIXED_STEP
    # A call of Python takes as long as some ten thousand operations.
    step_cost = 7 * (program.cost + 10_000 * len(program.calls)) + 60 * system.size + 500
    return c.IntegratorState(
        field=program.addresses["field"],
        clock=program.addresses.get("time switches", 0),
        watch=program.addresses.get("root functions", 0),
        size=system.size,
        own=system.own,
        guards=system.time_switches,
        heeded=system.time_switches - is_fixed * system.landmarks,
        watched=len(system.root_functions),
        conditions=len(system.conditions),
        tableau=address(tableau.numbers),
        stages=tableau.stages,
        fixed=is_fixed,
        external=method not in OURS,
        may_hand_over=method == "auto",
        delayed=system.delayed,
        checks_sign=len(system.nonnegative) > 0,
        checks_troughs=len(system.infected) > 0 and not is_fixed,
        fresh=True,
        allowance=1 + OPERATIONS_AT_A_TIME // step_cost,
        rtol=options.rtol,
        alarm=1 if program.calls else 30,
        wary_until=-np.inf,
        dearness=4 if program.calls else 200,
        stiffness=min(2.5, 20 * options.rtol**0.2),
    )


def _rows(system: CompiledSystem, options: SolverOptions) -> Array:
    rows, atol = np.zeros((c.ROWS, system.size)), np.maximum(options.atol, 1e-300)
    rows[c.ATOL] = np.min(atol, initial=np.inf)
    rows[c.ATOL, : atol.size] = atol
    rows[c.NONNEGATIVE, system.nonnegative] = 1.0
    rows[c.TROUGH] = -1.0
    rows[c.TROUGH, system.infected] = 0.0
    return rows
