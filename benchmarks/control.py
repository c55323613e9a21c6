"""An epidemic's best distancing and vaccination on 20 pieces, beside CasADi with IPOPT."""

import casadi
import numpy as np

import wiredyn
from benchmarks.measure import race, versus

BEST, PIECES, END = 4.14526241, 20, 100
RANGES = {"u": (0, 0.4), "v": (0, 0.01)}


def rates(S, I, u, v):
    new = 0.3 * (1 - u) * S * I
    return [-new - v * S, new - 0.1 * I, I + 0.1 * u**2 + 50 * v**2]


def machine():
    return wiredyn.ContinuousMachine(
        inputs=["u", "v"],
        states={"S": 0.99, "I": 0.01, "cost": 0},
        dynamics=lambda u, x, p, t: rates(u.S, u.I, x.u, x.v),
    )


def ours(model, **options):
    return wiredyn.optimize(model, (0, END), "cost", RANGES, pieces=PIECES, **options).value


def peer(steps):
    """Multiple shooting with exact Hessians, on this many Runge-Kutta steps in each piece."""
    y, control = casadi.SX.sym("y", 3), casadi.SX.sym("control", 2)
    field = casadi.Function(
        "field", [y, control], [casadi.vertcat(*rates(y[0], y[1], control[0], control[1]))]
    )
    advance = casadi.simpleRK(field, steps, 4)
    problem = casadi.Opti()
    states, controls = problem.variable(3, PIECES + 1), problem.variable(2, PIECES)
    problem.subject_to(states[:, 0] == [0.99, 0.01, 0])
    for k in range(PIECES):
        problem.subject_to(states[:, k + 1] == advance(states[:, k], controls[:, k], END / PIECES))
    for row, (low, high) in enumerate(RANGES.values()):
        problem.subject_to(problem.bounded(low, controls[row, :], high))
        problem.set_initial(controls[row, :], (low + high) / 2)
    # From constant states IPOPT diverges, so it starts on the run that the first controls give.
    run = advance.mapaccum(PIECES)([0.99, 0.01, 0], np.mean(list(RANGES.values()), axis=1), END / PIECES)
    problem.set_initial(states, np.column_stack([[0.99, 0.01, 0], run.full()]))
    problem.minimize(states[2, -1])
    problem.solver(
        "ipopt", {"expand": True, "print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-7}
    )
    return lambda: float(problem.solve().value(states[2, -1]))


def is_right(value):
    return abs(value / BEST - 1) < 1e-5


def rows():
    steps, model = next(count for count in range(1, 40) if is_right(peer(count)())), machine()
    if not (is_right(ours(model, starts=1)) and is_right(ours(model))):
        raise RuntimeError("optimize missed the optimum")
    built = peer(steps)
    one, four, theirs = race(lambda: ours(model, starts=1), lambda: ours(model), built, turns=5)
    yield versus(
        "Optimal control, 40 unknowns, one start", one, "CasADi with IPOPT, already built", theirs, 1
    )
    yield versus("The same from four starts", four, "one start of that", theirs)
    mine, theirs = race(lambda: ours(machine()), lambda: peer(steps)(), turns=3)
    yield versus(
        "The same from four starts, with building", mine, "one start of that, with building", theirs, 1
    )
