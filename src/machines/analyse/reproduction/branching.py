"""A multitype branching process, in which some types last a fixed time.

Let pⱼ be the probability that the line of one individual in state j never dies out. An event that leaves nⱼ
new individuals in each state j then founds a lasting line with the probability P = 1 − Π(1 − pⱼ)^nⱼ. So the
probabilities in one generation give those in the one before, and p is the largest fixed point of that map.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from machines.expression.tables import Array, Index

if TYPE_CHECKING:
    from scipy.sparse import sparray

# Newton's method halves its error at worst, which it does at R0 = 1.
_ITERATIONS = 100
_CONVERGED = 1e-12
# A smaller probability is what is left of 0 after those iterations.
_NO_CHANCE = 1e-9
# The relative step of the differences that give Newton's method its Jacobian.
_DIFFERENCE = 1e-6


class LifeEvents(NamedTuple):
    """What can happen to one individual. Each attribute has an entry for each kind of event.

    Attributes:
        of: The state that the individual is in.
        rate: How often the event happens to it.
        becomes: The state in which it goes on with the same time left to wait, or −1 if it does not.
        offspring: The number of new individuals in each state, with the shape (events, states).
    """

    of: Index
    rate: Array
    becomes: Index
    offspring: sparray


class FixedDelay(NamedTuple):
    """A compartment that its members leave after a fixed time.

    Attributes:
        states: Its state in each level of a stratified model.
        waits: The length of the delay in each of those.
        offspring: The new individuals that the end of each delay leaves, with the shape (levels, states).
    """

    states: list[int]
    waits: Array
    offspring: sparray


@dataclass(frozen=True)
class BranchingProcess:
    """A process with `size` types, given by its events and its fixed delays."""

    size: int
    events: LifeEvents
    stages: list[FixedDelay]

    def __call__(self, p: Array) -> Array:
        """The probabilities one generation earlier, for each column of `p`.

        With the time s still to wait, p' = b − A·p, starting from the value for the end of the wait. Here b
        sums rate·P over the events, and A is their rates less those after which only the individual goes on.
        Without a wait, p = b/A.
        """
        from scipy.linalg import expm
        from scipy.sparse import csr_array

        of, rate, becomes, offspring = self.events
        logarithm = np.log1p(-p)
        lasting = -np.expm1(offspring @ logarithm)
        count = len(of)
        by_state = csr_array((rate, (of, np.arange(count))), shape=(self.size, count))
        b = by_state @ lasting
        a = by_state @ np.where((becomes == of)[:, None], lasting, 1.0)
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
    """The largest fixed point. The map is concave, so Newton's method from p = 1 never passes it."""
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
