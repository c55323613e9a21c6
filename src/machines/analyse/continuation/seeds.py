"""Where the branches start: at the disease-free state, and wherever a run comes to rest."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from machines.analyse.continuation.arclength import NEGATIVE, CurvePoint, along_parameter, corrected, point_at
from machines.analyse.continuation.curve import EquilibriumCurve
from machines.analyse.continuation.network import is_isolated
from machines.analyse.equilibria.equilibrium import equilibria
from machines.analyse.equilibria.steady_state import first_horizon
from machines.analyse.sources import source_compartments
from machines.analyse.vector_field import ParameterBatch, VectorField
from machines.batch.runs import problem_of, run_rows
from machines.expression.tables import Array
from machines.integrate.problem import SolverOptions

# Continuation uses dense linear algebra, which is too slow for more states.
_MOST_STATES = 3000
# A state's unit is at least this share of the largest state in its box.
_SMALLEST_UNIT = 1e-3
# Newton's method gets more steps from a mere guess than along a branch.
_FAR_ITERATIONS = 60


class StartingPoints:
    """Equilibria at a few values of λ, from which branches are followed. Iterating gives each of them.

    Attributes:
        curve: The equations of the branches.
        warnings: What was passed over, in sentences for the user.
        failure: The error of the first run that reached no equilibrium, if there was one.
    """

    def __init__(
        self,
        field: VectorField,
        rows_at: Callable[[Array], ParameterBatch],
        span: tuple[float, float],
        values: Array,
        t: float,
    ) -> None:
        self._field = field
        self._values = values
        self.warnings: list[str] = []
        rows = rows_at(values)
        self._free = self._disease_free(rows_at(values)) if len(field.infected) else rows.start * np.nan
        self._rest = equilibria(field, rows, rows, False).y
        self.failure = next(iter(rows.errors.values()), None)
        for i in rows.errors:
            self._rest[i] = _middle_of_a_run(field, rows.values[i], rows.start[i])
        self._is_guess = ~rows.alive
        middle = rows_at(np.array([0.618 * span[0] + 0.382 * span[1]]))
        counters = field.counters(field.jacobian(t, field.generic_states(middle.start), middle.values))[0]
        free = np.flatnonzero(~counters if not counters.all() else counters)
        if len(free) > _MOST_STATES:
            raise ValueError(
                f"continuation takes at most {_MOST_STATES} states, and this machine has {len(free)}. "
                "Use sweep(equilibrium, ...) for its stable states."
            )
        seen = np.nan_to_num(np.vstack([rows.start, self._rest[rows.alive], self._free]))
        sizes = abs(seen).max(axis=0, keepdims=True) * np.isin(np.arange(field.size), free)
        unit = np.maximum(sizes, np.where(sizes > 0, _SMALLEST_UNIT, 1) * field.state_scales(sizes))[0]
        bounded = np.append(np.isin(free, [*field.infected, *field.spec.nonnegative]), False)
        unit = np.append(unit[free], span[1] - span[0])
        nothing = np.empty(0, dtype=int)
        self.curve = EquilibriumCurve(
            field, rows_at, span, t, free, unit, bounded, np.empty(0), nothing
        ).with_totals()

    def _disease_free(self, rows: ParameterBatch) -> Array:
        found = equilibria(self._field, rows, rows, True).y
        self.warnings += list(rows.notes.values())[:1]
        return np.where(rows.alive[:, None], found, np.nan)

    def __iter__(self) -> Iterator[tuple[CurvePoint, EquilibriumCurve]]:
        """Each seed, with the curve of the branches that may cross its own."""
        yield from self._without_disease()
        curve = self.curve
        has_totals = False
        has_point = False
        for u, is_guess in self._known(self._rest):
            if not (has_totals or is_guess):
                curve = curve.through(u)
                has_totals = True
            if seed := _seed(curve, u):
                has_point = True
                yield seed, curve
        if has_totals and not has_point:
            self.warnings.append(
                "the state that a run comes to rest in is one of a line of equilibria, as after an epidemic "
                "without births or waning, and so lies on no branch. Use sweep(equilibrium, ...) for it."
            )

    def _without_disease(self) -> Iterator[tuple[CurvePoint, EquilibriumCurve]]:
        field = self._field

        def cured(values: Array) -> ParameterBatch:
            rows = self.curve.rows_at(values)
            sources = source_compartments(field, rows)
            return ParameterBatch(rows.values, sources.returned(field.infected, rows.start))

        known = [u for u, _ in self._known(self._free)]
        if not known:
            return
        whole = replace(self.curve, rows_at=cured).through(known[0])
        # Where infection is imported, the disease-free state is no equilibrium.
        is_infected = np.isin(whole.free, field.infected) & ~np.isin(range(len(whole.free)), whole.redundant)
        known = [u for u in known if not whole.linearised(u)[0][is_infected].any()]
        seeds = [seed for u in known if (seed := _seed(whole, u))]
        if known and not seeds:
            # Without infection more may be conserved, such as those who are immune for life.
            healthy = replace(whole, offset=0.0).with_totals(is_disease_free=True).through(known[0])
            seeds = [seed for u in known if (seed := _seed(healthy, u))]
        yield from ((seed, whole) for seed in seeds)

    def _known(self, states: Array) -> Iterator[tuple[Array, bool]]:
        for y, value, is_guess in zip(states[:, self.curve.free], self._values, self._is_guess, strict=True):
            if np.isfinite(y).all():
                yield np.append(y, value), is_guess


def _seed(curve: EquilibriumCurve, u: Array) -> CurvePoint | None:
    found = corrected(curve, u, along_parameter(u), _FAR_ITERATIONS)
    point = None if found is None else point_at(curve, found, along_parameter(u))
    return point if point and point.margin >= -NEGATIVE and is_isolated(point) else None


def _middle_of_a_run(field: VectorField, values: Array, start: Array) -> Array:
    """A cycle surrounds an equilibrium, so its mean is a good guess at that. The start serves otherwise."""
    horizon = 10 * first_horizon(field, ParameterBatch(values[None], start[None]))
    problem = problem_of(field.compiled, (0.0, horizon), SolverOptions("auto", 1e-6, 1e-12, None))
    times = np.linspace(horizon / 2, horizon, 1000)
    mean = run_rows(problem, values[None], start[None], times, use_lanes=False).data[0].mean(axis=0)
    return np.asarray(mean if np.all(abs(mean) < 1e6 * (1 + abs(start).max())) else start)
