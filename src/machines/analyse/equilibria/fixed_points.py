"""Where a machine with discrete boxes rests, and the multipliers that say whether it stays there."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.linalg import eigvals, expm

from machines.analyse.equilibria.characteristic import Roots
from machines.analyse.vector_field import CompiledFunction, GivenParameters, GivenStates
from machines.api.discrete import box_like
from machines.api.inputs import close
from machines.api.machine import Machine
from machines.api.solution import SolveError
from machines.api.solve import solve
from machines.compose.inline import composed_system
from machines.expression.autodiff import entries, jacobian
from machines.expression.tables import Array
from machines.model.system import OpenSystem
from machines.model.ticks import ticks_of
from machines.transform.discrete import as_rates

# The numbers of steps after which a run is looked at.
_HORIZONS = (16, 128, 1024, 8192, 65536)
# Steps count as having a common period if their ratios are fractions with no larger denominator.
_LARGEST_DENOMINATOR = 1000


def is_discrete(machine: Machine) -> bool:
    return bool(ticks_of(composed_system(machine.model.spec)))


def smoothed(machine: Machine) -> Machine:
    """The continuous machine that has the same states of rest."""
    spec = machine.model.spec
    system = composed_system(spec)
    box = system.remember(("smoothed", *spec.inputs.items()), lambda: box_like(spec, as_rates(system)))
    return Machine.holding(replace(machine.model, spec=box))


def states_reached(
    machine: Machine, params: GivenParameters, u0: GivenStates
) -> Iterator[tuple[float, Array]]:
    """Times and states, ever further along a run."""
    step = max(tick.step for _, tick in ticks_of(composed_system(machine.model.spec)))
    for steps in _HORIZONS:
        try:
            run = solve(machine, (0, steps * step), u0, params, t_eval=[steps * step], rtol=1e-9, atol=1e-12)
        except SolveError as error:
            raise ValueError(f"there is no equilibrium: {error}") from None
        yield steps * step, run.y[:, -1]


def multipliers(machine: Machine, t: float, y: Array, values: Array) -> Roots:
    """The eigenvalues of the linearised map over one period of the steps, largest first.

    Between steps a disturbance is multiplied by exp(A·Δt), and at a step by I + Σ(B − I), where A and B are
    the Jacobians of the rates and of the ticks' next states.
    """
    system = close(machine.model, None).body
    if machine.model.spec.delayed or system.has_waits:
        raise ValueError("stability is not computed for delays beside discrete steps. Look with solve.")
    ticks, identity = ticks_of(system), np.eye(len(y))
    unit = max(tick.step for _, tick in ticks)
    steps = [Fraction(tick.step / unit).limit_denominator(_LARGEST_DENOMINATOR) for _, tick in ticks]
    if not np.allclose([float(step) * unit for step in steps], [tick.step for _, tick in ticks], 1e-9, 0):
        raise ValueError("stability needs steps that have a common period. Look with solve.")
    period = math.lcm(*(step.numerator for step in steps))
    jumps: dict[Fraction, Array] = {}
    for (trigger, _), step in zip(ticks, steps, strict=True):
        change = _slopes(system, trigger.effect, t, y, values)
        change[list(trigger.effect), list(trigger.effect)] -= 1
        for k in range(1, int(period / step) + 1):
            jumps[k * step] = jumps.get(k * step, identity) + change
    between_steps = _slopes(system, dict(enumerate(system.rates)), t, y, values)
    monodromy = identity
    last = Fraction(0)
    for time in sorted(jumps):
        monodromy = jumps[time] @ expm(between_steps * float(time - last) * unit) @ monodromy
        last = time
    found: Roots = np.real_if_close(eigvals(monodromy))
    return found[np.argsort(-abs(found), kind="stable")]


def _slopes(system: OpenSystem, nodes: Mapping[int, int], t: float, y: Array, values: Array) -> Array:
    """The Jacobian of `nodes`, which has a node for some of the states. The other rows are zero."""
    graph, matrix = system.graph.copy(), np.zeros((len(y), len(y)))
    rows, columns, slopes = entries(jacobian(graph, list(nodes.values()), graph.leaves("state", len(y))))
    if len(slopes):
        numbers = CompiledFunction(graph, slopes, system.parameters)(t, y[None], values)[0]
        matrix[np.array(list(nodes))[rows], columns] = numbers
    return matrix
