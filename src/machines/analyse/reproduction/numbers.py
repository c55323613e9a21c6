"""Reproduction numbers by the next-generation matrix: `next_generation` and `r0`.

Near the disease-free state the infected states x obey x' = (F − V)·x, where F holds the new infections and V
all other transitions. The basic reproduction number is the spectral radius of F·V⁻¹.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from machines.analyse.equilibria.disease_free import disease_free, note_guesses
from machines.analyse.equilibria.equilibrium import Equilibrium, state_in
from machines.analyse.forcing import is_forced
from machines.analyse.marks import check_marks, check_stays_free, with_infected
from machines.analyse.matrices import Matrices
from machines.analyse.reproduction.generation import Generation
from machines.analyse.reproduction.periodic import periodic_number
from machines.analyse.reproduction.radius import radius
from machines.analyse.sources import source_compartments
from machines.analyse.vector_field import (
    GivenParameters,
    GivenStates,
    ParameterBatch,
    Times,
    VectorField,
    study,
)
from machines.api.dates import Time, as_days, time_index
from machines.api.machine import Machine, check_machine
from machines.api.solution import Solution
from machines.expression.tables import Array, Mask
from machines.integrate.history import order_within
from machines.model.names import BadName
from wiring import listing, suggestion

if TYPE_CHECKING:
    import pandas
    from scipy.sparse import sparray

# For more infected states than this, `next_generation` returns sparse matrices.
_LARGEST_ARRAY = 500
_SEASONAL = (
    "the model changes with time, so it has no one R0, and an average over the seasons can land on the "
    "wrong side of 1. Give r0 either t= to freeze it at one time, or period= (such as 365) for the "
    "threshold over a whole cycle."
)


class NextGeneration(NamedTuple):
    """The matrices for which the rates of the infected states x are (F − V)·x.

    Attributes:
        F: The rates of new infections. Above 500 infected states it is a sparse array, and so is V.
        V: The rates of all other transitions.
        infected: The names of the states x, in order.
    """

    F: Array | sparray
    V: Array | sparray
    infected: tuple[str, ...]


def next_generation(
    machine: Machine,
    params: Mapping[str, Any] | None = None,
    at: GivenStates | Solution = None,
    t: float | None = None,
    *,
    infected: Iterable[str] | None = None,
) -> NextGeneration:
    """F from the marked terms and V from all others, at the disease-free state or `at` another.

    Lags count as zero, and survival over a lag stays. `t` freezes a model that changes with time.
    """
    check_machine(machine, "what is analysed")
    t = checked_time(machine, t)
    if isinstance(at, Solution):
        raise TypeError("next_generation takes one state, such as at=solution(100.0), not a whole Solution.")
    field, rows = _study_at(machine, params, at)
    field = with_infected(field, rows, infected)
    generation = generation_of(field)
    time = _frozen_time(field, rows, t)
    y = _linearisation_point(field, rows, rows, at is None, time)
    matrices = _matrices(field, generation, rows, time, y)
    rows.report()
    F, V = (part.dense()[0] if part.size <= _LARGEST_ARRAY else part.sparse(0).tocsr() for part in matrices)
    return NextGeneration(F, V, tuple(field.labels[i] for i in field.infected))


def r0(
    machine: Machine,
    params: Mapping[str, Any] | None = None,
    at: GivenStates | Solution = None,
    through: str | None = None,
    t: Time | None = None,
    period: float | None = None,
    *,
    infected: Iterable[str] | None = None,
) -> Any:
    """The spectral radius of F V⁻¹: new infections for each infection, one step of the cycle at a time.

    Args:
        machine: A machine with `infected` states and terms marked by `infection`.
        params: Parameter values by name.
        at: A state, for R_eff there; or a `Solution`, for a pandas Series of R_eff over its times.
        through: The name of a box. A generation then runs from that box back to it, as from host to host.
        t: The time or the date at which to freeze a model that changes with time.
        period: Instead, the number by which the marked terms (those of `through`, if given) must be divided
            for a small infection to neither grow nor fade over a period.
        infected: The states, or boxes, to take as the infected. With one strain's, and `at` the equilibrium
            of another, the result is that strain's invasion number. Without `at`, any other strain first runs
            its course, so start it at 0 for the number in a wholly susceptible population.
    """
    check_machine(machine, "what is analysed")
    t = checked_time(machine, t, period)
    if period is not None and at is not None:
        raise ValueError(
            "period= asks about a small infection in a disease-free cycle, so it cannot go with at=."
        )
    field, rows = _study_at(machine, params, at)
    field = with_infected(field, rows, infected)
    if isinstance(at, Solution):
        return _effective_along(field, rows, at, through, t)
    (number,) = numbers(field, rows, rows, at is None, through, t, period)
    rows.report()
    return float(number)


def numbers(
    field: VectorField,
    rows: ParameterBatch,
    reference: ParameterBatch,
    is_disease_free: bool,
    through: str | None,
    t: Times | None,
    period: float | None = None,
) -> Array:
    """R0 for each row; or, unless `is_disease_free`, R_eff at each row's own states."""
    generation = generation_of(field)
    counted = counted_states(field, generation, through)
    names = [field.labels[i] for i in field.infected]
    if generation.unmarked_boxes:
        boxes = listing(generation.unmarked_boxes)
        for i in range(len(rows.values)):
            rows.note(
                i,
                f"{boxes} lists infected states but marks no infection, so infections there count as no "
                "generation, and R0 is wrong. Wrap its new infections in infection(...).",
            )
    if period is not None:
        return _periodic(field, generation, rows, reference, counted, float(t or 0.0), period)
    t = _frozen_time(field, rows, t)
    y = _linearisation_point(field, rows, reference, is_disease_free, t)
    found = radius(*_matrices(field, generation, rows, t, y), counted, names, rows)
    for i in np.flatnonzero(found == 0).tolist() if is_disease_free else ():
        rows.note(i, _why_zero(field, reference, y[i]))
    return found


def _periodic(
    field: VectorField,
    generation: Generation,
    rows: ParameterBatch,
    reference: ParameterBatch,
    counted: Mask,
    t: float,
    period: float,
) -> Array:
    found = np.full(len(rows.values), np.nan)
    for i in np.flatnonzero(rows.alive).tolist():
        try:
            row = ParameterBatch(rows.values[i : i + 1], rows.start[i : i + 1])
            found[i], y = periodic_number(
                field, generation, row, source_compartments(field, reference), counted, t, period
            )
            note_guesses(field, row, reference, t, y[None])
            if row.notes:
                rows.note(i, row.notes[0])
        except ValueError as error:
            rows.errors[i] = error
        if found[i] == 0:
            rows.note(i, _why_zero(field, reference, y))
    return found


def generation_of(field: VectorField) -> Generation:
    def make() -> Generation:
        check_marks(field)
        return Generation(field)

    return field.remember("generation", make)


def counted_states(field: VectorField, generation: Generation, through: str | None) -> Mask:
    """A mask of the infected states that lie in a box of this name."""
    if through is None:
        return np.ones(len(field.infected), dtype=bool)
    boxes = [field.labels[i].split(".")[:-1] for i in field.infected]
    counted = np.array([all(part in parts for part in str(through).split(".")) for parts in map(iter, boxes)])
    if not counted.any():
        known = dict.fromkeys(name for path in boxes for name in path)
        raise BadName(f"no box called {through!r} has infected states. {suggestion(through, known)}")
    if not counted[generation.F.rows].any():
        raise ValueError(f"no marked infection enters {through}. Wrap its new infections in infection(...).")
    return counted


def checked_time(machine: Machine, t: Time | None, period: object = None) -> float | None:
    """The time, in days if it was a date."""
    days = None if t is None else as_days(machine.model.spec, t, "t")
    if not (days is None or (isinstance(days, Real) and math.isfinite(days))):
        raise ValueError(f"t must be a finite number, not {t!r}.")
    if not (period is None or (isinstance(period, Real) and 0 < float(period) < math.inf)):
        raise ValueError(f"period must be a number above 0, not {period!r}.")
    return None if days is None else float(days)


def _frozen_time(field: VectorField, rows: ParameterBatch, t: Times | None) -> Times:
    if t is None:
        rows.refuse(is_forced(field, rows, 0.0), lambda _: _SEASONAL)
    return 0.0 if t is None else t


def _study_at(
    machine: Machine, params: GivenParameters, at: GivenStates | Solution
) -> tuple[VectorField, ParameterBatch]:
    """The machine's one row, at that state. For a `Solution` it is at the start."""
    check_machine(machine, "what is analysed")
    spec = machine.model.spec
    state = None if isinstance(at, Solution) else at
    used = None
    if isinstance(at, Solution):
        used = at.reader.trajectory.problem.values if at.spec is spec else None
    elif isinstance(at, Equilibrium) and (own := state_in(at, machine)):
        state, used = own
    field, rows = study(machine, params, state)
    if used is not None and params is None:
        labels, mine = machine.model.spec.params.layout.labels, rows.values[0]
        read = (field.graph.nodes[node][2] for node in field.graph.find(field.nodes, "param"))
        if differ := [f"{labels[i]} = {used[i]:g}" for i in read if i < len(labels) and used[i] != mine[i]]:
            warnings.warn(
                f"at= was computed with {listing(differ, 4)}, but the machine's own values are used here. "
                "Give the same params; or params={} if this is meant.",
                stacklevel=3,
            )
    return field, rows


def _linearisation_point(
    field: VectorField, rows: ParameterBatch, reference: ParameterBatch, is_disease_free: bool, t: Times
) -> Array:
    """The disease-free state of each row if `is_disease_free`, and otherwise its own start."""
    if is_disease_free:
        return disease_free(field, rows, reference, float(t)).y
    check_stays_free(field, rows, t, rows.start)
    return rows.start


def _matrices(
    field: VectorField, generation: Generation, rows: ParameterBatch, t: Times, y: Array
) -> tuple[Matrices, Matrices]:
    """F and V at the states `y`. A row is refused if they do not give back its rates."""
    F, V = (part(t, field.with_trace_infection(y), rows.values) for part in (generation.F, generation.V))
    for part in (F, V):
        part.values[abs(part.values) < 1e-60] = 0.0  # What the trace of infection left.
    x = y[:, field.infected]
    if x.any():
        rates = field.rates(t, y, rows.values)[:, field.infected]
        size = abs(F).times(abs(x)) + abs(V).times(abs(x))
        lost = abs(rates - F.times(x) + V.times(x)) > 1e-5 * (size + abs(rates)) + 1e-14 * abs(y).max()
        rows.refuse(
            lost.any(axis=1),
            lambda i: (
                f"the rate of {field.labels[field.infected[lost[i].argmax()]]} cannot be written as "
                "(F − V)·x here. Look for a term that rounds the infected, or that is a comparison of them."
            ),
        )
    return F, V


def _effective_along(
    field: VectorField, one: ParameterBatch, solution: Solution, through: str | None, t: float | None
) -> pandas.Series:
    """The effective reproduction number at each time of a run."""
    import pandas

    if missing := [path for path in field.spec.states.paths if path not in solution.reader.states.entries]:
        raise ValueError(
            f"R_eff needs every state, but the Solution lacks {listing(missing)}. Solve without keep."
        )
    y = solution.y[order_within(solution.reader.states, field.spec.states)].T
    rows = ParameterBatch(np.broadcast_to(one.values, (len(y), field.parameters)), y)
    found = numbers(field, rows, one, False, through, solution.t if t is None else t)
    for i, error in rows.errors.items():
        raise ValueError(f"at t = {solution.t[i]:g}, {error}")
    for note in dict.fromkeys(rows.notes.values()):
        warnings.warn(note, stacklevel=3)
    return pandas.Series(found, index=time_index(solution.spec, solution.t, solution.is_dated), name="R_eff")


def _why_zero(field: VectorField, reference: ParameterBatch, y: Array) -> str:
    sources = source_compartments(field, reference).of
    if empty := [field.labels[i] for i in np.unique(sources[sources >= 0]) if y[i] == 0]:
        return (
            f"R0 is 0 because nobody is susceptible at the disease-free state: {listing(empty)} settles at 0."
        )
    return "R0 is 0: at the disease-free state, no chain of marked infections leads back to where it began."
