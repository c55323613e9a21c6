"""What a system and a way of stepping decide of a course. It is made once, and copied for each run."""

import numpy as np

from machines.compile.view import address
from machines.compile.workspace import OPERATIONS_AT_A_TIME
from machines.expression.tables import Array
from machines.integrate.problem import OURS, SolverOptions
from machines.integrate.system import CompiledSystem
from machines.solvers import course as c
from machines.solvers.tableau import DORMAND_PRINCE, FIXED_STEP

_KEPT = 16


def blank_course(system: CompiledSystem, stepping: SolverOptions) -> tuple[c.IntegratorState, Array]:
    """A course, and its rows."""
    if not isinstance(stepping.atol, float):
        return _course(system, stepping), _rows(system, stepping)
    blank = system.blanks.get(stepping)
    if blank is None:
        if len(system.blanks) > _KEPT:
            system.blanks.clear()
        blank = system.blanks[stepping] = _course(system, stepping), _rows(system, stepping)
    return c.IntegratorState.from_buffer_copy(blank[0]), blank[1].copy()


def _course(system: CompiledSystem, stepping: SolverOptions) -> c.IntegratorState:
    method, program = stepping.method, system.program
    tableau, is_fixed = FIXED_STEP.get(method, DORMAND_PRINCE), method in FIXED_STEP
    # A call of Python takes as long as some ten thousand operations.
    step_cost = 7 * (program.cost + 10_000 * len(program.calls)) + 60 * system.size + 500
    return c.IntegratorState(
        **{name: program.addresses.get(name, 0) for name in ("field", "clock", "watch")},
        size=system.size,
        own=system.own,
        guards=system.guards,
        heeded=system.guards - is_fixed * system.landmarks,
        watched=len(system.margins),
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
        rtol=stepping.rtol,
        alarm=1 if program.calls else 30,
        wary_until=-np.inf,
        dearness=4 if program.calls else 200,
        stiffness=min(2.5, 20 * stepping.rtol**0.2),
    )


def _rows(system: CompiledSystem, stepping: SolverOptions) -> Array:
    rows, atol = np.zeros((c.ROWS, system.size)), np.maximum(stepping.atol, 1e-300)
    rows[c.ATOL] = np.min(atol, initial=np.inf)
    rows[c.ATOL, : system.own] = atol[: system.own] if atol.ndim else atol
    rows[c.NONNEGATIVE, system.nonnegative] = 1.0
    rows[c.TROUGH] = -1.0
    rows[c.TROUGH, system.infected] = 0.0
    return rows
