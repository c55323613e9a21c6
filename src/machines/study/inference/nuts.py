"""The no-U-turn sampler (NUTS), in coordinates in which the mass matrix is the identity.

Hoffman and Gelman, "The No-U-Turn Sampler", with the multinomial choice of Betancourt, "A Conceptual
Introduction to Hamiltonian Monte Carlo". The whole trajectory is kept, and each point is known by its signed
count of leapfrog steps from the start. So a subtree is a range of indices, and nothing needs recursion.
"""

import math
from ctypes import Structure

import numpy as np

from machines.native.functions import call_entry, doubles_from, entry, native
from machines.native.records import Address, Doubles, record

# A trajectory is doubled at most so many times.
MAX_TREE_DEPTH = 10
# A point of the trajectory is three vectors, and then its log density.
POSITION, MOMENTUM, GRADIENT, LOG_DENSITY = range(4)
# What is noted of each draw, after its position and its gradient, under ArviZ's names.
STATISTICS = ("lp", "energy", "acceptance_rate", "n_steps", "step_size", "diverging", "failed")
# A trajectory that gains this much energy has diverged, and is cut there.
_DIVERGENT_ENERGY = 1000.0
# The constants γ, t₀ and κ of dual averaging, as Hoffman and Gelman have them.
_SHRINKAGE = 0.05
_DELAY = 10.0
_FORGETTING = 0.75


@record
class Chain(Structure):
    """One Markov chain, and the draws that it is asked for.

    Attributes:
        density: The function (target, position, gradient) that gives the log density, or NaN.
        target: The first argument of that function.
        size: The number of unknowns.
        trajectory: Point 0 of the trajectory. There is room for the longest one on either side of it.
        draws: Where to write a row for each draw: its position, its gradient and its `STATISTICS`.
        count: How many draws to make.
        seed: The seed of their random numbers.
        step_size: The length of a leapfrog step.
        target_acceptance: If above 0, the step size is tuned towards this acceptance rate.
        done: The number of draws so far, in all calls.
        is_stopped: Another thread sets this to end the call.
        steps: The number of leapfrog steps in the latest trajectory.
        acceptance_sum: The sum of the acceptance probabilities of its points.
        has_diverged: Whether it was cut short.
        has_failed: Whether that was because the density was NaN.
    """

    density: Address
    target: Address
    size: int
    trajectory: Address
    draws: Address
    count: int
    seed: int
    step_size: float
    target_acceptance: float
    done: int
    is_stopped: bool
    steps: int
    acceptance_sum: float
    has_diverged: bool
    has_failed: bool


def _sample(chain: Chain) -> int:
    np.random.seed(chain.seed)  # Numba keeps one generator for each thread.
    _evaluate(chain, 0)
    log_step_aim = math.log(3 * chain.step_size)
    mean_shortfall = 0.0
    mean_log_step = 0.0
    for draw in range(chain.count):
        chosen = _transition(chain)
        if chain.is_stopped:
            break
        acceptance_rate = chain.acceptance_sum / chain.steps
        _record_draw(chain, draw, chosen, acceptance_rate)
        _start_from(chain, chosen)
        chain.done += 1
        if chain.target_acceptance > 0:  # Dual averaging.
            turn = draw + 1.0
            mean_shortfall += (chain.target_acceptance - acceptance_rate - mean_shortfall) / (turn + _DELAY)
            log_step = log_step_aim - math.sqrt(turn) / _SHRINKAGE * mean_shortfall
            mean_log_step += (log_step - mean_log_step) * turn**-_FORGETTING
            chain.step_size = math.exp(log_step if turn < chain.count else mean_log_step)
    return 0


sample = entry(_sample, notice="wiredyn: compiling the sampler. This only happens once.")


@native
def _at(chain: Chain, point: int, part: int) -> Doubles:
    return doubles_from(chain.trajectory, point * (3 * chain.size + 1) + part * chain.size)


@native
def _record_draw(chain: Chain, draw: int, point: int, acceptance_rate: float) -> None:
    size = chain.size
    row = doubles_from(chain.draws, draw * (2 * size + len(STATISTICS)))
    for k in range(size):
        row[k] = _at(chain, point, POSITION)[k]
        row[size + k] = _at(chain, point, GRADIENT)[k]
    statistics = (
        _at(chain, point, LOG_DENSITY)[0],
        _energy(chain, point),
        acceptance_rate,
        1.0 * chain.steps,
        chain.step_size,
        1.0 * chain.has_diverged,
        1.0 * chain.has_failed,
    )
    for k in range(len(statistics)):
        row[2 * size + k] = statistics[k]


@native
def _start_from(chain: Chain, point: int) -> None:
    """Make this point the start of the next trajectory."""
    for k in range(3 * chain.size + 1):
        _at(chain, 0, POSITION)[k] = _at(chain, point, POSITION)[k]


@native
def _evaluate(chain: Chain, point: int) -> None:
    position = _at(chain, point, POSITION)
    gradient = _at(chain, point, GRADIENT)
    _at(chain, point, LOG_DENSITY)[0] = call_entry(chain.density, chain.target, position, gradient)


@native
def _energy(chain: Chain, point: int) -> float:
    momentum = _at(chain, point, MOMENTUM)
    energy = -_at(chain, point, LOG_DENSITY)[0]
    for k in range(chain.size):
        energy += momentum[k] ** 2 / 2
    return energy


@native
def _leapfrog(chain: Chain, old: int, new: int) -> None:
    h = chain.step_size * (new - old)
    momentum = _at(chain, new, MOMENTUM)
    for k in range(chain.size):
        momentum[k] = _at(chain, old, MOMENTUM)[k] + h / 2 * _at(chain, old, GRADIENT)[k]
        _at(chain, new, POSITION)[k] = _at(chain, old, POSITION)[k] + h * momentum[k]
    _evaluate(chain, new)
    for k in range(chain.size):
        momentum[k] += h / 2 * _at(chain, new, GRADIENT)[k]


@native
def _is_u_turn(chain: Chain, first: int, last: int) -> bool:
    """Whether going on at either end would bring these two points closer."""
    outward_at_first = 0.0
    outward_at_last = 0.0
    for k in range(chain.size):
        gap = _at(chain, last, POSITION)[k] - _at(chain, first, POSITION)[k]
        outward_at_first += gap * _at(chain, first, MOMENTUM)[k]
        outward_at_last += gap * _at(chain, last, MOMENTUM)[k]
    return not (outward_at_first > 0 and outward_at_last > 0)


@native
def _tree_has_turned(chain: Chain, first: int, count: int) -> bool:
    """Each half of the tree is also tried with one point of the other, or a whole orbit could go unseen."""
    last = first + count - 1
    middle = first + count // 2
    return _is_u_turn(chain, first, last) or (
        count > 2 and (_is_u_turn(chain, first, middle) or _is_u_turn(chain, middle - 1, last))
    )


@native
def _transition(chain: Chain) -> int:
    """Double the trajectory until it turns back, and choose a point of it by its probability."""
    for k in range(chain.size):
        _at(chain, 0, MOMENTUM)[k] = np.random.standard_normal()
    chain.steps = 0
    chain.acceptance_sum = 0.0
    initial_energy = _energy(chain, 0)
    first = last = chosen = 0
    weight = 1.0
    for depth in range(MAX_TREE_DEPTH):
        direction = 1 if np.random.random() < 0.5 else -1
        end = last if direction > 0 else first
        length = 1 << depth
        candidate, added_weight = _extend(chain, end, direction, length, initial_energy)
        if added_weight < 0:
            break
        # The new half is favoured, which takes the draw further from the last.
        if np.random.random() * weight < added_weight:
            chosen = candidate
        weight += added_weight
        first = min(first, end + direction * length)
        last = max(last, end + direction * length)
        if _tree_has_turned(chain, first, last - first + 1):
            break
    return chosen


@native
def _extend(chain: Chain, end: int, direction: int, length: int, initial_energy: float) -> tuple[int, float]:
    """Add a subtree beyond `end`. It gives a point of it, chosen by probability, and the subtree's weight.

    That weight is −1 if the subtree diverges or turns back on itself, and so must not be used.
    """
    candidate = 0
    weight = 0.0
    for leaves in range(1, length + 1):
        _leapfrog(chain, end, end + direction)
        end += direction
        chain.steps += 1
        energy_gain = _energy(chain, end) - initial_energy
        chain.has_failed = math.isnan(_at(chain, end, LOG_DENSITY)[0])
        chain.has_diverged = not energy_gain < _DIVERGENT_ENERGY
        if chain.has_diverged or chain.is_stopped:
            return candidate, -1.0
        own_weight = math.exp(min(-energy_gain, 600))
        chain.acceptance_sum += min(own_weight, 1)
        weight += own_weight
        if np.random.random() * weight <= own_weight:
            candidate = end
        count = 2
        while leaves % count == 0:  # Each subtree that this leaf completes.
            if _tree_has_turned(chain, min(end, end - direction * (count - 1)), count):
                return candidate, -1.0
            count *= 2
    return candidate, weight
