"""The past of a run: a history given by the user, or the runs that it continues."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any

import numpy as np

from machines.expression.tables import ERROR, HOLD, Array, Table
from machines.model.event import Event
from machines.model.names import Layout, assign
from machines.transform.waits.cohorts import COHORTS
from wiring import listing


@dataclass(slots=True)
class History:
    """The past of a run, or of a chain of runs each continuing the last.

    Before `origin`, the states are `function(p, t)` where that gives them, and else `before`; those in
    `constant` are `before` whatever the machine's own history says. `settings` has each run's start time,
    with the names and values of its parameters. After the machine's states, `dense` has those in `hidden`.
    """

    origin: float
    before: Array
    function: Callable[..., Any] | None = None
    constant: tuple[int, ...] = ()
    dense: Table | None = None
    breakpoints: Table | None = None
    settings: tuple[tuple[float, tuple[str, ...], Array], ...] = ()
    hidden: tuple[str, ...] = ()

    @classmethod
    def given(cls, history: Any, states: Layout, start: Array, origin: float) -> History:
        if history is None or callable(history):
            return cls(origin, start, history)
        if not isinstance(history, Mapping):
            raise TypeError(
                f"history must be a dict by name, a function of (p, t) or a Solution, not {history!r}."
            )
        before = start.copy()
        functions = {name: value for name, value in history.items() if callable(value)}
        chosen = [(name, states.select(name), history[name]) for name in history if name not in functions]
        assign(before, chosen)
        constant = {i for _, selection, _ in chosen for i in selection.index.ravel().tolist()}
        for i in np.flatnonzero(~np.isfinite(before))[:1]:
            raise ValueError(f"the history of {states.labels[i]} must be finite, not {before[i]}.")
        # A function's answer wins over `before`, so a number under a narrower name must be part of it.
        reaches = [set(states.select(name).index.flat) for name in functions]
        narrower = {
            name: value for name, at, value in chosen if any(set(at.index.flat) < each for each in reaches)
        }

        def function(p: Any, t: Any) -> dict[str, Any]:
            values = {name: each(p, t) if _takes_two(each) else each(t) for name, each in functions.items()}
            return values | narrower

        return cls(origin, before, function if functions else None, tuple(sorted(constant)))

    def with_setting(self, setting: tuple[float, tuple[str, ...], Array]) -> History:
        """For one more run. Earlier ones that began after its start have no part in its past."""
        settings = (*[old for old in self.settings if old[0] <= setting[0]], setting)
        past = self.origin, self.before, self.function, self.constant, self.dense, self.breakpoints
        return History(*past, settings, self.hidden)

    def with_stages(self, stages: list[int], start: Array, now: float, labels: Sequence[str]) -> History:
        """For a run in which the members of these states wait, and so must have come from somewhere."""
        known = self.dense(now, slice(None)) if self.dense else self.before
        for i in np.array(stages)[start[stages] != known[stages]][:1]:
            raise ValueError(
                f"the members of {labels[i]} wait, so it cannot start at {start[i]:g} when its history ends "
                f"at {known[i]:g}. Give only one of the two; an event at the start can add to it or scale it."
            )
        return replace(self, constant=tuple(sorted({*self.constant} - {*stages}))) if self.constant else self

    def with_hidden(self, labels: Sequence[str]) -> History:
        """With these hidden states in `dense`. Cohorts that the earlier runs did not count were none."""
        assert self.dense
        own = len(self.before)
        places = {label: own + i for i, label in enumerate(self.hidden)}
        differing = [label for label in {*labels} ^ {*places} if not label.startswith(COHORTS)]
        if differing and labels:
            raise ValueError(
                "the Solution given as history has other waits than this machine, so it cannot be continued: "
                f"only one of them has {min(differing)}. Start from its last states with u0= instead."
            )
        padded = np.pad(self.dense.coefs, ((0, 0), (0, 0), (0, 1)))
        coefs = np.ascontiguousarray(padded[:, :, [*range(own), *(places.get(each, -1) for each in labels)]])
        return replace(self, dense=replace(self.dense, coefs=coefs), hidden=tuple(labels))

    def extended(self, dense: Table, breakpoints: Table | None, until: float, own: Any) -> History:
        """With one more run's steps up to a time, and its `own` states in another machine's order."""
        order = np.append(own, len(self.before) + np.arange(len(self.hidden)))
        parts = (
            [dense] if self.dense is None or self.dense.knots[-1] < dense.knots[0] else [self.dense, dense]
        )
        ends = [*(part.knots[0] for part in parts[1:]), until]
        powers = max(part.coefs.shape[1] for part in parts)
        knots = [part.knots[part.knots < end] for part, end in zip(parts, ends, strict=True)]
        coefs = [
            np.pad(part.coefs[: len(kept)][:, :, order], ((0, 0), (0, powers - part.coefs.shape[1]), (0, 0)))
            for part, kept in zip(parts, knots, strict=True)
        ]
        last = np.zeros((1, powers, len(order)))
        last[0, 0] = dense(until, slice(None))[order]
        joined = Table(
            np.concatenate([*knots, [until]]),
            np.ascontiguousarray(np.concatenate([*coefs, last])),
            ERROR,
            dense.name,
        )
        if breakpoints is not None:
            breakpoints = replace(
                breakpoints,
                knots=breakpoints.knots[breakpoints.knots < until],
                coefs=breakpoints.coefs[breakpoints.knots < until],
            )
        constant = tuple(np.flatnonzero(np.isin(own, self.constant)).tolist())
        return replace(
            self, before=self.before[own], constant=constant, dense=joined, breakpoints=breakpoints
        )

    def changes(self) -> tuple[tuple[int, ...], Table]:
        """The last run's parameters that an earlier run had otherwise, and their values as steps in time."""
        *_, (_, labels, values) = self.settings
        rows = {}
        for time, old_labels, old_values in self.settings:
            old = dict(zip(old_labels, old_values.tolist(), strict=False))
            rows[time] = [old.get(label, value) for label, value in zip(labels, values.tolist(), strict=True)]
        table = np.array(list(rows.values())).reshape(len(rows), -1)
        changed = np.flatnonzero((table != values).any(axis=0))
        return tuple(changed.tolist()), Table(np.array(list(rows)), table[:, None, changed].copy(), HOLD)


def _takes_two(function: Any) -> bool:
    return (
        isinstance(function, FunctionType)
        and function.__code__.co_argcount - len(function.__defaults__ or ()) == 2
    )


def order_within(earlier: Layout, states: Layout) -> Any:
    """Where each state lies among those of the run that is continued."""
    places = {label: i for i, label in enumerate(earlier.labels)}
    if missing := [label for label in states.labels if label not in places]:
        raise ValueError(
            f"the Solution given as history has no state {listing(missing)}, so it cannot be continued."
        )
    return np.array([places[label] for label in states.labels], dtype=int)


def event_key(box: str, event: Event) -> Hashable:
    """The same for an event that is written out again for the next run."""
    return box, getattr(event.effect, "__code__", event.effect)
