"""The peers' side: the same models as a modeller would write them by hand. Any kind of number may go in.

For SciPy, the states are first made a list of floats, whose arithmetic is two or three times as quick as that
of NumPy's scalars. `for_scipy` puts that line into the function itself, where a wrapper would cost a call.
"""

import inspect
from math import exp

ROSS_START = [0.3, 0.1]
TREATED_START = [0.99, 0.01, 0.49, 0.01, 0.0, 0.0, 0.49, 0.01, 0.0, 0.0]


def ross_macdonald(t, y, a=0.3, b=0.55, c=0.15, g=0.1, n=10, r=0.005, m=0.5):
    X, Z = y
    return [m * a * b * Z * (1 - X) - r * X, a * c * X * (exp(-g * n) - Z) - g * Z]


def treated(t, y, meet=0.1, wane=0.1, a=0.2, b=0.5, c=0.5, m=20, r=0.01, g=0.12, s=0.2, slow=0.1):
    S, I, SM, E1M, E2M, IM, ST, E1T, E2T, IT = y
    infected, k = m * a * b * (IM + IT) * S - r * I, a * c * I
    return [
        -infected,
        infected,
        g + wane * ST - (k + meet + g) * SM,
        k * SM - (meet + s + g) * E1M,
        s * E1M - (s + g) * E2M,
        s * E2M - g * IM,
        meet * SM - (k + wane + g) * ST,
        k * ST + meet * E1M - (slow + g) * E1T,
        slow * E1T - (slow + g) * E2T,
        slow * E2T - g * IT,
    ]


def robertson(t, y):
    slow, pairing, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
    return [back - slow, slow - pairing - back, pairing]


def van_der_pol(t, y):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


def oregonator(t, y):
    a, b, c = y
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


def hires(t, y):
    a, b, c, d, e, f, g, h = y
    bound = 280 * f * h - 1.81 * g
    return [
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
        1.71 * a - 8.75 * b,
        -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d,
        -1.745 * e + 0.43 * f + 0.43 * g,
        -280 * f * h + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
        bound,
        -bound,
    ]


def for_scipy(field):
    """The same function, with `y = y.tolist()` as its first line."""
    signature, body = inspect.getsource(field).split("\n", 1)
    defined = {}
    exec(f"{signature}\n    y = y.tolist()\n{body}", globals(), defined)
    return defined[field.__name__]
