"""The 5(4) pair of Dormand and Prince, "A family of embedded Runge-Kutta formulae" (1980).

Its dense output, of order 4, is from Shampine, "Some practical Runge-Kutta formulas" (1986).
"""

import numpy as np

from machines.solvers.methods.explicit import explicit, quartic

_B = [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]
_BUMP = np.divide(
    [-12715105075, 0, 87487479700, -10690763975, 701980252875, -1453857185, 69997945],
    [11282082432, 1, 32700410799, 1880347072, 199316789632, 822651844, 29380423],
)

DORMAND_PRINCE = explicit(
    "RK45",
    a=[
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        _B,
    ],
    c=[0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1],
    e=[71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    d=quartic(_B, _BUMP),
    order=5,
    stability=3.3,
)
