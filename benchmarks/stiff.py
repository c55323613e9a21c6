"""Four stiff problems of Hairer and Wanner, with both sides at our default tolerances."""

import numpy as np
from scipy.integrate import odeint

from benchmarks import flat
from benchmarks.measure import error, race, versus
from wiredyn import ContinuousMachine, solve

PROBLEMS = {
    "Van der Pol (μ = 1000) to t = 3,000": (flat.van_der_pol, [2, 0], 3000),
    "HIRES": (flat.hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122),
    "The Oregonator": (flat.oregonator, [1, 2, 3], 360),
    "Robertson's kinetics to t = 100,000": (flat.robertson, [1, 0, 0], 1e5),
}


def row(title, field, start, end):
    times = np.linspace(0, end, 101)
    states = {f"y{i}": value for i, value in enumerate(start)}
    machine = ContinuousMachine(states=states, dynamics=lambda u, x, p, t: field(t, u))

    def ours():
        return solve(machine, (0, end), t_eval=times).y

    by_hand = flat.for_scipy(field)

    def peer(rtol=1e-6, atol=1e-9):
        return odeint(by_hand, start, times, tfirst=True, rtol=rtol, atol=atol, mxstep=10**6).T

    truth = peer(1e-12, 1e-15)
    if error(ours(), truth) > max(1e-5, 10 * error(peer(), truth)):
        raise RuntimeError(f"{title}: our error is {error(ours(), truth):.1g}, far above the peer's")
    mine, theirs = race(ours, peer)
    return versus(title, mine, "`odeint`", theirs, 4)


def rows():
    for title, problem in PROBLEMS.items():
        yield row(title, *problem)
