"""What `compare` and `optimize` share: the period that counts, and the numbers that a name sums it up by."""

from collections.abc import Sequence
from math import inf
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas

from machines.api.dates import Time, as_days
from machines.compose.additivity import is_additive
from machines.expression.tables import Array, Index
from machines.integrate.output import layout_for
from machines.integrate.problem import checked_span
from machines.model.names import Selection
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.study.fitting.estimate import Estimate
from machines.study.fitting.measurement import Measurement


class Period(NamedTuple):
    """The times of a run. It begins at `begin`, and what happens from `start` to `end` is counted."""

    begin: float
    start: float
    end: float


class RunSummary(NamedTuple):
    """One number that sums up a run: an output or a flow is totalled, and a state is read at the end.

    Attributes:
        name: Its full name.
        positions: The numbers that it adds up, among the states followed by the outputs and the flows.
        is_state: Whether those are states.
    """

    name: str
    positions: tuple[int, ...]
    is_state: bool

    def over(self, edges: Array) -> Measurement:
        """Its total between each edge and the next; or for a state, its value at the last."""
        if self.is_state:
            return self.at(edges[-1:])
        return Measurement(self.name, edges[1:], edges[:-1], positions=self.positions)

    def at(self, times: Array) -> Measurement:
        """Its value at each of these times. For a flow, that is the rate."""
        return Measurement(self.name, times, positions=self.positions)


class Observable:
    """The states, outputs or flows that a user's name matches.

    Attributes:
        name: The full name of what was matched.
        is_state: Whether it matched states.
        is_ratio: Whether what it matched is marked as not additive, and so has no meaningful sum.
    """

    def __init__(self, spec: ModelSpec, system: OpenSystem, name: str) -> None:
        if not isinstance(name, str):
            raise TypeError(f"an output, a flow or a state must be named by text, not {name!r:.60}.")
        layout = layout_for(name, spec.states, lambda: system.reading_names(spec.signals))
        self._layout = layout
        self._selection = layout.reading(name)
        self.name = _full_name(name, self._selection)
        self.is_state = layout.what == "state"
        self.is_ratio = not is_additive(spec, name)
        self._first = 0 if self.is_state else spec.states.size

    def whole(self) -> RunSummary:
        """The sum of all that was matched."""
        return self._outcome(self.name, self._selection.index)

    def elements(self, by_level: bool) -> list[RunSummary]:
        """An outcome for each element of an array.

        The levels of a stratified box are added, unless `by_level` is true or they hold ratios.
        """
        selections = [self._selection]
        if (by_level or self.is_ratio) and len(self._selection.paths) > 1:
            selections = [self._layout.reading(path) for path in self._selection.paths]
        outcomes: list[RunSummary] = []
        for selection in selections:
            labels = selection.labels
            # A row for each level or stage that is summed, and a column for each label.
            positions = selection.positions.reshape(-1, len(labels))
            outcomes += map(self._outcome, labels, positions.T)
        return outcomes

    def _outcome(self, name: str, positions: Index) -> RunSummary:
        return RunSummary(name, tuple((self._first + positions.ravel()).tolist()), self.is_state)

    def whole_if_additive(self) -> list[RunSummary]:
        """The sum of all that was matched, or each element apart if they are ratios."""
        return self.elements(by_level=True) if self.is_ratio else [self.whole()]


def _full_name(given: str, selection: Selection) -> str:
    if len(selection.paths) == 1:
        return selection.paths[0]
    if selection.summed:
        first = selection.labels[0]
        return first.rpartition("[")[0] if selection.shape else first
    return given


def checked_period(spec: ModelSpec, tspan: Sequence[Time], burn_in: float, given: Estimate | None) -> Period:
    """`tspan` may have dates if the machine has a day 0, or if the data that gave `given` had dates."""
    if not (given is None or isinstance(given, Estimate)):
        raise TypeError(f"given must be what fit or infer returns, not {given!r:.60}.")
    if not (isinstance(burn_in, Real) and 0 <= burn_in < inf):
        raise ValueError(f"burn_in must be a number of days, 0 or more, not {burn_in!r}.")
    ends = np.asarray(tspan)
    if given and ends.shape == (2,) and ends.dtype.kind in "UMO":
        tspan = given.calibration.data.timeline.times(pandas.DatetimeIndex(tspan))[0].tolist()
    start, end = checked_span(as_days(spec, tspan, "tspan"))
    if start == end:
        raise ValueError(f"tspan must end after it starts, but both are {start:g}.")
    if given is None:
        return Period(start - burn_in, start, end)

    begin = given.calibration.begin
    if start < begin:
        raise ValueError(f"tspan starts on day {start:g}, before the fitted runs do (day {begin:g}).")
    if start - burn_in < begin:
        raise ValueError(
            f"burn_in would begin on day {start - burn_in:g}, before the fitted runs do (day {begin:g}). "
            "With given=, every run begins as those did, so give the burn_in to the fit."
        )
    return Period(begin, start, end)


def counts_the_burn_in(system: OpenSystem, outcome: RunSummary) -> bool:
    """Whether an outcome is a state that no rate reads, and so a running total since the run began."""
    graph = system.graph
    read = {graph.nodes[node][2] for node in graph.find(system.rates, "state")} if outcome.is_state else ()
    return outcome.is_state and not any(position in read for position in outcome.positions)


def burn_in_warning(name: str) -> str:
    return (
        f"{name} is a state that only counts, so its value at the end includes the burn-in. "
        "To leave that out, name the flow or the output that it counts."
    )
