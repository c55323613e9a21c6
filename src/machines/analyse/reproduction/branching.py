"""A branching process of several types, some with a fixed wait.

With p the chances that the line of one individual in each state goes on, an event that leaves nⱼ more in each
state j founds a lasting line with the chance P = 1 − Π(1 − pⱼ)^nⱼ. The answer is the largest fixed point of
the map from p to the same chances one generation earlier.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from machines.expression.tables import Array

# Newton's method halves its error at worst, which it does at R0 = 1.
_ITERATIONS, _CONVERGED, _NO_CHANCE = 100, 1e-12, 1e-9
_DIFFERENCE = 1e-6


class Events(NamedTuple):
    """What can happen to an individual in the state `of`, at a `rate`: it `becomes` a member of a state in
    which it keeps its age, or −1 if it does not, and leaves the new individuals of a row of `litters`."""

    of: Any
    rate: Array
    becomes: Any
    litters: Any


class Stage(NamedTuple):
    """The levels of a stage, the wait in each, and the litters that its ends leave."""

    states: list[int]
    waits: Array
    litters: Any


@dataclass(frozen=True)
class BranchingProcess:
    size: int
    events: Events
    stages: list[Stage]

    def __call__(self, p: Array) -> Array:
        """The chances one generation earlier, for each column of `p`.

        With the time s still to wait, p' = b − A·p from the chance of what the wait's end leaves. Here b sums
        rate·P over the events, and A is their rates less those after which only the individual goes on.
        Without a wait, p = b/A.
        """
        from scipy.linalg import expm
        from scipy.sparse import csr_array

        (of, rate, becomes, litters), logarithm = self.events, np.log1p(-p)
        lasting, count = -np.expm1(litters @ logarithm), len(of)
        by_state = csr_array((rate, (of, np.arange(count))), shape=(self.size, count))
        b, a = by_state @ lasting, by_state @ np.where((becomes == of)[:, None], lasting, 1.0)
        earlier = np.where(a > 0, b / a, 1.0)
        for states, waits, ends in self.stages:
            at_end, n = -np.expm1(ends @ logarithm), len(states)
            if n == 1:
                x = a[states] * waits
                spent = waits * np.where(x > 0, -np.expm1(-x) / x, 1.0)
                earlier[states] = np.exp(-x) * at_end + b[states] * spent
                continue
            generator = np.zeros((p.shape[1], n + 1, n + 1))
            generator[:, range(n), range(n)], generator[:, :n, n] = -a[states].T, b[states].T
            for e in np.flatnonzero(np.isin(of, states) & (becomes >= 0) & (becomes != of)).tolist():
                generator[:, states.index(of[e]), states.index(becomes[e])] += rate[e] * (1 - lasting[e])
            flow = expm(generator * np.append(waits, 0.0)[:, None])
            earlier[states] = np.einsum("cij,jc->ic", flow[:, :n, :n], at_end) + flow[:, :n, n].T
        return np.asarray(np.clip(earlier, 0, 1))


def survival_chances(process: BranchingProcess) -> Array:
    """The map is concave, so from certainty Newton's method falls to it without passing it."""
    p = np.ones(process.size)
    for _ in range(_ITERATIONS):
        steps = _DIFFERENCE * p
        images = process(np.column_stack([p, p[:, None] - np.diag(steps)]))
        slopes = np.nan_to_num((images[:, :1] - images[:, 1:]) / steps)
        try:
            fall = np.linalg.solve(np.eye(len(p)) - slopes, p - images[:, 0])
        except np.linalg.LinAlgError:
            fall = p - images[:, 0]
        p = np.clip(p - fall, 0, 1)
        if abs(fall).max() < _CONVERGED:
            break
    return np.where(p < _NO_CHANCE, 0.0, p)
