"""Euler's method and the classical Runge-Kutta method, with fixed steps.

Their dense output is in Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", II.6.
"""

from machines.solvers.methods.explicit import explicit

EULER = explicit("euler", a=[[1]], c=[0, 1], d=[[1]])
RK4 = explicit(
    "rk4",
    a=[[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    c=[0, 1 / 2, 1 / 2, 1, 1],
    d=[[1], [-3 / 2, 1, 1, -1 / 2], [2 / 3, -2 / 3, -2 / 3, 2 / 3]],
)
