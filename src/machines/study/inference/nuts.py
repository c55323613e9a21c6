"""The no-U-turn sampler, in coordinates in which the mass matrix is the identity.

Hoffman and Gelman, "The No-U-Turn Sampler", with the multinomial choice of Betancourt, "A Conceptual
Introduction to Hamiltonian Monte Carlo". The whole trajectory is kept, by its signed count of leapfrog steps
from the start, so a subtree is a range of indices and nothing needs recursion.
"""

import math
from ctypes import Structure
from typing import Any

import numpy as np

from machines.native.functions import call_entry, doubles, entry, native, record_at
from machines.native.view import fields

DEEPEST = 10
# A point of the trajectory is three vectors, then its log density.
POSITION, MOMENTUM, GRADIENT, DENSITY = range(4)
# What is noted of each draw, after its position and its gradient.
STATISTICS = ("lp", "energy", "acceptance_rate", "n_steps", "step_size", "diverging", "failed")
# A trajectory that gains this much energy has left the posterior, and is cut there.
_DIVERGENT = 1000.0
# Dual averaging's constants, as Hoffman and Gelman have them.
_SHRINKAGE, _DELAY, _FORGETTING = 0.05, 10.0, 0.75


class Chain(Structure):
    """`density(target, q, gradient)` gives the log density at q, or NaN. `path` is the trajectory's point 0.

    A call fills `count` rows of `draws`. If `acceptance` is above 0, it tunes `step` towards that rate.
    `done` counts all draws so far, and another thread may set `is_stopped`.
    """

    _fields_ = fields(
        "density target size path draws count seed done is_stopped steps diverged failed",
        "step acceptance accepted",
    )


_chain_at = record_at(Chain)


def _sample(at: int) -> int:
    chain = _chain_at(at)
    n, aim, error, mean = chain.size, math.log(3 * chain.step), 0.0, 0.0
    np.random.seed(chain.seed)  # Numba keeps one generator for each thread.
    _evaluate(chain, 0)
    for draw in range(chain.count):
        chosen = _transition(chain)
        if chain.is_stopped:
            break
        row, rate = doubles(chain.draws + 8 * draw * (2 * n + len(STATISTICS))), chain.accepted / chain.steps
        for k in range(n):
            row[k] = _at(chain, 0, POSITION)[k] = _at(chain, chosen, POSITION)[k]
            row[n + k] = _at(chain, 0, GRADIENT)[k] = _at(chain, chosen, GRADIENT)[k]
        density, energy = _at(chain, chosen, DENSITY)[0], _energy(chain, chosen)
        noted = (
            density,
            energy,
            rate,
            1.0 * chain.steps,
            chain.step,
            1.0 * chain.diverged,
            1.0 * chain.failed,
        )
        for k in range(len(noted)):
            row[2 * n + k] = noted[k]
        _at(chain, 0, DENSITY)[0], chain.done = density, chain.done + 1
        if chain.acceptance > 0:
            turn = draw + 1.0
            error += (chain.acceptance - rate - error) / (turn + _DELAY)
            tried = aim - math.sqrt(turn) / _SHRINKAGE * error
            mean += (tried - mean) * turn**-_FORGETTING
            chain.step = math.exp(tried if turn < chain.count else mean)
    return 0


sample = entry(_sample, "ii", "wiredyn: compiling the sampler. This only happens once.")


@native
def _at(chain: Any, i: int, part: int) -> Any:
    return doubles(chain.path + 8 * (i * (3 * chain.size + 1) + part * chain.size))


@native
def _evaluate(chain: Any, i: int) -> None:
    position, gradient = _at(chain, i, POSITION), _at(chain, i, GRADIENT)
    _at(chain, i, DENSITY)[0] = call_entry(chain.density, chain.target, position, gradient)


@native
def _energy(chain: Any, i: int) -> float:
    momentum, energy = _at(chain, i, MOMENTUM), -_at(chain, i, DENSITY)[0]
    for k in range(chain.size):
        energy += momentum[k] ** 2 / 2
    return float(energy)


@native
def _leapfrog(chain: Any, old: int, new: int) -> None:
    h, momentum = chain.step * (new - old), _at(chain, new, MOMENTUM)
    for k in range(chain.size):
        momentum[k] = _at(chain, old, MOMENTUM)[k] + h / 2 * _at(chain, old, GRADIENT)[k]
        _at(chain, new, POSITION)[k] = _at(chain, old, POSITION)[k] + h * momentum[k]
    _evaluate(chain, new)
    for k in range(chain.size):
        momentum[k] += h / 2 * _at(chain, new, GRADIENT)[k]


@native
def _is_u_turn(chain: Any, first: int, last: int) -> bool:
    """Whether going on at either end would bring two points closer."""
    at_first = at_last = 0.0
    for k in range(chain.size):
        gap = _at(chain, last, POSITION)[k] - _at(chain, first, POSITION)[k]
        at_first += gap * _at(chain, first, MOMENTUM)[k]
        at_last += gap * _at(chain, last, MOMENTUM)[k]
    return not (at_first > 0 and at_last > 0)


@native
def _has_turned(chain: Any, first: int, count: int) -> bool:
    """Of a tree. Each half is also tried with one point of the other, or a whole orbit could go unseen."""
    last, middle = first + count - 1, first + count // 2
    return _is_u_turn(chain, first, last) or (
        count > 2 and (_is_u_turn(chain, first, middle) or _is_u_turn(chain, middle - 1, last))
    )


@native
def _transition(chain: Any) -> int:
    """Double the trajectory until it turns back, and choose a point of it by its probability."""
    for k in range(chain.size):
        _at(chain, 0, MOMENTUM)[k] = np.random.standard_normal()
    chain.steps, chain.accepted, chain.diverged, chain.failed = 0, 0.0, False, False
    start, first, last, chosen, weight = _energy(chain, 0), 0, 0, 0, 1.0
    for depth in range(DEEPEST):
        way = 1 if np.random.random() < 0.5 else -1
        end, candidate, added = last if way > 0 else first, 0, 0.0
        for leaves in range(1, (1 << depth) + 1):
            _leapfrog(chain, end, end + way)
            end, chain.steps = end + way, chain.steps + 1
            gain = _energy(chain, end) - start
            chain.failed, chain.diverged = math.isnan(_at(chain, end, DENSITY)[0]), not gain < _DIVERGENT
            if chain.diverged or chain.is_stopped:
                return chosen
            own = math.exp(min(-gain, 600))
            chain.accepted, added = chain.accepted + min(own, 1), added + own
            if np.random.random() * added <= own:
                candidate = end
            count = 2
            while leaves % count == 0:  # Each subtree that this leaf completes.
                if _has_turned(chain, min(end, end - way * (count - 1)), count):
                    return chosen
                count *= 2
        # The new half is favoured, which takes the draw further from the last.
        if np.random.random() * weight < added:
            chosen = candidate
        weight, first, last = weight + added, min(first, end), max(last, end)
        if _has_turned(chain, first, last - first + 1):
            break
    return chosen
