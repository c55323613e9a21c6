"""The past of a run: a history given by the user, or the runs that it continues."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import FunctionType
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from machines.expression.tables import ERROR, HOLD, Array, Index, Table
from machines.model.names import Layout, assign
from machines.transform.waits.cohorts import COHORTS
from wiring import listing

# A function of `(p, t)`; or by a state's name, of `t` alone too. It is traced, so it is not given floats.
HistoryFunction: TypeAlias = Callable[..., object]
GivenHistory: TypeAlias = Mapping[str, ArrayLike | HistoryFunction] | HistoryFunction


class Setting(NamedTuple):
    """The names and values of one run's parameters and constant inputs, and the time at which it starts."""

    time: float
    labels: tuple[str, ...]
    values: Array


@dataclass(slots=True)
class History:
    """The past of a run, or of a chain of runs of which each continues the last.

    Attributes:
        origin: When the first run of the chain started.
        before: The value of each state before the origin, where no function gives it.
        function: The user's function of `(p, t)` that gives states before the origin.
        constant: The states whose value in `before` holds even if the machine has a history of its own.
        dense: The polynomials of the earlier runs' steps: for the machine's states, then those in `hidden`.
        breakpoints: The earlier runs' discontinuities, which lags carry into this run.
        settings: The `Setting` of each run so far, in order of time.
        hidden: The labels of the states that the passes added for flows with a fixed delay.
    """

    origin: float
    before: Array
    function: HistoryFunction | None = None
    constant: tuple[int, ...] = ()
    dense: Table | None = None
    breakpoints: Table | None = None
    settings: tuple[Setting, ...] = ()
    hidden: tuple[str, ...] = ()

    @classmethod
    def given(cls, history: GivenHistory | None, states: Layout, start: Array, origin: float) -> History:
        """The past as the user gives it to `solve`. A state that is left out has its initial value."""
        if history is None or callable(history):
            return cls(origin, start, history)
        if not isinstance(history, Mapping):
            raise TypeError(
                f"history must be a dict by name, a function of (p, t) or a Solution, not {history!r}."
            )
        functions = {name: value for name, value in history.items() if callable(value)}
        numbers = {name: value for name, value in history.items() if not callable(value)}
        before = start.copy()
        assign(before, [(name, states.select(name), value) for name, value in numbers.items()])
        if len(bad := np.flatnonzero(~np.isfinite(before))):
            raise ValueError(f"the history of {states.labels[bad[0]]} must be finite, not {before[bad[0]]}.")
        constant = {i for name in numbers for i in states.select(name).index.ravel().tolist()}
        function = _one_function(functions, numbers, states) if functions else None
        return cls(origin, before, function, tuple(sorted(constant)))

    def with_setting(self, setting: Setting) -> History:
        """With one more run. Earlier ones that began after its start have no part in its past."""
        earlier = [old for old in self.settings if old.time <= setting.time]
        return replace(self, settings=(*earlier, setting))

    def with_stages(self, stages: list[int], start: Array, now: float, labels: Sequence[str]) -> History:
        """For a run in which these states are left after a fixed delay.

        Their members entered at some time, so the past must end with as many as the run starts with.
        """
        known = self.dense(now, slice(None)) if self.dense else self.before
        if len(differing := np.array(stages)[start[stages] != known[stages]]):
            i = differing[0]
            raise ValueError(
                f"the members of {labels[i]} wait, so it cannot start at {start[i]:g} when its history ends "
                f"at {known[i]:g}. Give only one of the two; an event at the start can add to it or scale it."
            )
        return replace(self, constant=tuple(sorted({*self.constant} - {*stages}))) if self.constant else self

    def with_hidden(self, labels: Sequence[str]) -> History:
        """With these hidden states. A count of cohorts that the earlier runs did not keep was 0."""
        if self.dense is None:
            return replace(self, hidden=tuple(labels))
        own = len(self.before)
        places = {label: own + i for i, label in enumerate(self.hidden)}
        differing = [label for label in {*labels} ^ {*places} if not label.startswith(COHORTS)]
        if differing and labels:
            raise ValueError(
                "the Solution given as history has other waits than this machine, so it cannot be continued: "
                f"only one of them has {min(differing)}. Start from its last states with u0= instead."
            )
        with_zeros = np.pad(self.dense.coefs, ((0, 0), (0, 0), (0, 1)))
        columns = [*range(own), *(places.get(label, -1) for label in labels)]
        coefs = np.ascontiguousarray(with_zeros[:, :, columns])
        return replace(self, dense=replace(self.dense, coefs=coefs), hidden=tuple(labels))

    def extended(self, dense: Table, breakpoints: Table | None, until: float, order: Index) -> History:
        """With one more run's steps up to a time. `order` has the place in it of each state of the next."""
        columns = np.append(order, len(self.before) + np.arange(len(self.hidden)))
        if self.dense is not None and self.dense.knots[-1] >= dense.knots[0]:
            joined = _joined([self.dense, dense], until, columns)
        else:
            joined = _joined([dense], until, columns)
        if breakpoints is not None:
            is_past = breakpoints.knots < until
            breakpoints = replace(
                breakpoints, knots=breakpoints.knots[is_past], coefs=breakpoints.coefs[is_past]
            )
        constant = tuple(np.flatnonzero(np.isin(order, self.constant)).tolist())
        return replace(
            self, before=self.before[order], constant=constant, dense=joined, breakpoints=breakpoints
        )

    def changes(self) -> tuple[tuple[int, ...], Table]:
        """The last run's parameters that an earlier run had otherwise, and their values as steps in time."""
        last = self.settings[-1]
        present = list(zip(last.labels, last.values.tolist(), strict=True))
        rows = {}
        for setting in self.settings:
            old = dict(zip(setting.labels, setting.values.tolist(), strict=False))
            rows[setting.time] = [old.get(label, value) for label, value in present]
        table = np.array(list(rows.values())).reshape(len(rows), -1)
        changed = np.flatnonzero((table != last.values).any(axis=0))
        return tuple(changed.tolist()), Table(np.array(list(rows)), table[:, None, changed].copy(), HOLD)


def _joined(parts: list[Table], until: float, columns: Index) -> Table:
    """Some columns of dense outputs as one table. Each part holds until the next begins."""
    ends = [*(part.knots[0] for part in parts[1:]), until]
    powers = max(part.coefs.shape[1] for part in parts)
    knots, coefs = [], []
    for part, end in zip(parts, ends, strict=True):
        count = np.count_nonzero(part.knots < end)
        missing_powers = powers - part.coefs.shape[1]
        knots.append(part.knots[:count])
        coefs.append(np.pad(part.coefs[:count][:, :, columns], ((0, 0), (0, missing_powers), (0, 0))))
    final = np.zeros((1, powers, len(columns)))
    final[0, 0] = parts[-1](until, slice(None))[columns]
    all_coefs = np.ascontiguousarray(np.concatenate([*coefs, final]))
    return Table(np.concatenate([*knots, [until]]), all_coefs, ERROR, parts[-1].name)


def _one_function(
    functions: Mapping[str, HistoryFunction], numbers: Mapping[str, ArrayLike], states: Layout
) -> HistoryFunction:
    """One function of `(p, t)` from the functions that were given by name.

    Its answer wins over `History.before`, so it must include any number given under a narrower name, as in
    `{"*.I": function, "north.I": 0}`.
    """
    reaches = [set(states.select(name).index.flat) for name in functions]
    narrower = {
        name: value
        for name, value in numbers.items()
        if any(set(states.select(name).index.flat) < reach for reach in reaches)
    }

    def function(p: object, t: object) -> dict[str, object]:
        values = {name: each(p, t) if _takes_two(each) else each(t) for name, each in functions.items()}
        return {**values, **narrower}

    return function


def _takes_two(function: HistoryFunction) -> bool:
    return (
        isinstance(function, FunctionType)
        and function.__code__.co_argcount - len(function.__defaults__ or ()) == 2
    )


def order_within(earlier: Layout, states: Layout) -> Index:
    """Where each state lies among those of the run that is continued."""
    places = {label: i for i, label in enumerate(earlier.labels)}
    if missing := [label for label in states.labels if label not in places]:
        raise ValueError(
            f"the Solution given as history has no state {listing(missing)}, so it cannot be continued."
        )
    return np.array([places[label] for label in states.labels], dtype=int)
