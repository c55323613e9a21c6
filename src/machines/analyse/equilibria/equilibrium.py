"""`equilibrium`: where a machine comes to rest."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from machines.analyse.equilibria import stability
from machines.analyse.equilibria.characteristic import Roots
from machines.analyse.equilibria.disease_free import disease_free as without_disease
from machines.analyse.equilibria.fixed_points import is_discrete, multipliers, smoothed, states_reached
from machines.analyse.equilibria.steady_state import SteadyStates, first_horizon, steady_states
from machines.analyse.forcing import time_when_constant
from machines.analyse.marks import without_imports
from machines.analyse.readings import read_at_rest
from machines.analyse.vector_field import GivenParameters, GivenStates, ParameterBatch, VectorField, study
from machines.api.machine import Machine, check_machine
from machines.expression.tables import Array
from machines.model.names import BadName, Layout
from wiring import cached_property, listing

# A multiplier this near 1 counts as 1.
_UNIT = 1e-9
# Within these relative distances a run of a map has reached a fixed point, or will reach it if it is stable.
_ARRIVED = 1e-6
_NEAR = 1e-2


class Equilibrium(Mapping[str, Any]):
    """An equilibrium, as a mapping from each state's name to its value.

    Outputs, flows and shorter names can be looked up too. A counter that grows for ever is left out.
    """

    def __init__(
        self, machine: Machine, rows: ParameterBatch, found: SteadyStates, is_disease_free: bool
    ) -> None:
        self._machine = machine
        self._values = rows.values
        self._t = float(found.t[0])
        self._y = found.y[0]
        self._growing = found.growing[0]
        self._is_disease_free = is_disease_free

    @property
    def _field(self) -> VectorField:
        field = study(self._machine, None)[0]
        return without_imports(field) if self._is_disease_free else field

    @cached_property
    def eigenvalues(self) -> Roots:
        """The Jacobian's eigenvalues, rightmost first; with lags, the characteristic roots nearest zero.

        The zeros that belong to conserved totals, counters and lines of equilibria are left out. A large
        model gives only a few.
        """
        return stability.roots(self._field, self._t, self._y[None], self._values)[0]

    @property
    def stable(self) -> bool:
        """Whether every small disturbance that keeps the conserved totals dies away at a rate above zero."""
        if self._verdict == "marginal":
            warnings.warn(
                "this equilibrium has an eigenvalue of zero that belongs to no conserved total, as at "
                "R0 = 1. The eigenvalues cannot decide its stability, so stable is False. Look with solve.",
                stacklevel=2,
            )
        return self._verdict == "stable"

    @property
    def _verdict(self) -> str:
        growth = self.eigenvalues.real[self.eigenvalues != 0]
        return "unstable" if np.any(growth >= 0) else "stable" if self.eigenvalues.all() else "marginal"

    def __getitem__(self, name: str) -> Any:
        y = np.where(self._growing, np.nan, self._y)
        value = read_at_rest(self._field, name, self._t, y[None], self._values)[..., 0]
        if self._growing.any() and np.isnan(value).any():
            counters = listing(np.array(self._field.labels)[self._growing])
            raise BadName(f"{name} has no equilibrium value: the counter {counters} grows for ever.")
        return value if value.ndim else float(value)

    def __iter__(self) -> Iterator[str]:
        layout = self._machine.model.spec.states
        for entry, path in enumerate(layout.paths):
            if self._growing[layout.span(entry)].any():
                continue
            # Each stage of an Erlang wait is listed, so that a run can start at exactly this state.
            has_stages = layout.descriptions[entry].is_total
            yield from [path + end for end in layout.subscripts(entry)] if has_stages else [path]

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        labels = self._machine.state_names
        shown = listing((f"{labels[i]} = {self._y[i]:.6g}" for i in np.flatnonzero(~self._growing)), 10)
        try:
            return f"<Equilibrium, {self._verdict}: {shown}>"
        except ValueError:
            return f"<Equilibrium, of unknown stability: {shown}>"


class FixedPoint(Equilibrium):
    """The equilibrium of a machine with discrete boxes. It is found as that of the smoothed machine."""

    def __init__(
        self, stepped: Machine, params: GivenParameters, u0: GivenStates, is_disease_free: bool
    ) -> None:
        self._stepped = stepped
        machine = smoothed(stepped)
        field, self._rows = study(machine, params, u0)
        super().__init__(
            machine, self._rows, equilibria(field, self._rows, self._rows, is_disease_free), is_disease_free
        )
        self._rows.raise_any()

    @cached_property
    def eigenvalues(self) -> Roots:
        """The multipliers over one period of the steps, largest first, without the 1 of a conserved total."""
        found = multipliers(self._stepped, self._t, self._y, self._values)
        return found[abs(found - 1) > _UNIT]

    @property
    def _verdict(self) -> str:
        return "stable" if np.all(abs(self.eigenvalues) < 1 - _UNIT) else "unstable"

    @classmethod
    def reached(
        cls, machine: Machine, params: GivenParameters, u0: GivenStates, is_disease_free: bool
    ) -> Self:
        """The fixed point that a run reaches. A map may overshoot for ever where rates would settle."""
        for t, y in [(0.0, u0)] if is_disease_free else states_reached(machine, params, u0):  # noqa: B007
            rest = cls(machine, params, y, is_disease_free)
            sizes = np.maximum(abs(rest._y), 1e-3 * abs(rest._rows.start).max(initial=0))
            gap = (
                0 if is_disease_free else (abs(y - rest._y) / (sizes + 1e-12))[~rest._growing].max(initial=0)
            )
            if gap < _ARRIVED or (gap < _NEAR and not machine.model.spec.delayed and rest.stable):
                rest._rows.report()
                return rest
        raise ValueError(
            f"there is no equilibrium: by t = {t:g} the steps have not come to rest. They may cycle; "
            "look at them with solve."
        )


def all_states(equilibrium: Equilibrium) -> tuple[Layout, Array]:
    """The names and values of all its machine's states. A counter that grows for ever is infinite."""
    return equilibrium._machine.model.spec.states, np.where(equilibrium._growing, np.inf, equilibrium._y)


def state_in(rest: Equilibrium, machine: Machine) -> tuple[Array, Array] | None:
    """All of its states and the parameter values that gave them, if it is an equilibrium of this machine."""
    return (rest._y, rest._values[0]) if rest._machine.model.spec is machine.model.spec else None


def equilibrium(
    machine: Machine,
    params: Mapping[str, Any] | None = None,
    u0: Mapping[str, Any] | Sequence[float] | Array | None = None,
    disease_free: bool = False,
) -> Equilibrium:
    """The state that a run from `u0` comes to rest in, with `stable` and `eigenvalues`.

    With `disease_free`, each box's infected first go back to the state that its marked infection drains, and
    the uninfected then settle. A cycle, growth without end and a seasonal model raise `ValueError`.
    With discrete boxes, the eigenvalues are a step's multipliers, which are stable inside the unit circle.
    """
    check_machine(machine, "what is analysed")
    if is_discrete(machine):
        return FixedPoint.reached(machine, params, u0, disease_free)
    field, rows = study(machine, params, u0)
    found = equilibria(field, rows, rows, disease_free)
    rows.report()
    return Equilibrium(machine, rows, found, disease_free)


def equilibria(
    field: VectorField, rows: ParameterBatch, reference: ParameterBatch, disease_free: bool
) -> SteadyStates:
    """The equilibrium of each row. `reference` is the machine's own row, which sets the time scale."""
    field = without_imports(field) if disease_free else field
    time_when_constant(field, rows)
    if disease_free:
        return without_disease(field, rows, reference, None)
    return steady_states(field, rows, first_horizon(field, reference))
