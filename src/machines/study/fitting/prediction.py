"""What a machine says the observations should be. It is compiled once, for a whole search."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas

from machines.analyse.vector_field import rows_of
from machines.api.inputs import close
from machines.api.machine import Machine
from machines.expression.graph import ONE
from machines.expression.tables import Array, Table
from machines.integrate.ensemble.runs import cores, problem_of, run_rows
from machines.integrate.output import Columns, layout_for
from machines.integrate.problem import SolverOptions
from machines.integrate.system import CompiledSystem
from machines.model.names import Layout
from machines.model.variables import Variable
from machines.study.fitting.observations import Observations
from machines.study.variables import spread
from machines.transform.states import add_states

# Tight enough that the solver's error does not show in a difference quotient.
_RTOL, _ATOL = 1e-8, 1e-10
_WORTH_A_THREAD = 1000  # Steps in a run.
_NONE = Layout("output", (), ())


class Predictor:
    """`predictor(table)` has a row of predictions for each row of values; NaN where the run fails."""

    def __init__(
        self, machine: Machine, varied: Sequence[Variable], observe: str, seen: Observations, begin: float
    ) -> None:
        self._machine, self._varied, self._closed = machine, varied, close(machine.model, None)
        body, spec = self._closed.body, machine.model.spec
        outputs = body.reading_names(spec.signals)
        layout = layout_for(observe, spec.states, lambda: outputs)
        index, is_state = layout.reading(observe).index.ravel(), layout.what == "state"
        if seen.since is None:
            system = body.remember("fit", lambda: CompiledSystem(spec, body, {}))
        else:
            key = ("fit", is_state, index.tobytes())
            system = body.remember(key, lambda: self._adding_up(is_state, index.tolist()))
            index, is_state = np.array([system.own - 1]), True
        read, nothing = (Layout(layout.what, [observe], [index.shape]), index), (_NONE, index[:0])
        self._columns = Columns(*read, *nothing) if is_state else Columns(*nothing, *read)
        self._times, places = np.unique(
            [seen.until] if seen.since is None else [seen.until, seen.since], return_inverse=True
        )
        self._places = places.reshape(-1, len(seen.until))
        # One case among millions may be written as a share, and its growth must not be lost in the error.
        start = abs(machine.initial_state())
        stepping = SolverOptions("auto", _RTOL, float(np.min(_RTOL * start[start > 0], initial=_ATOL)), None)
        self._problem = problem_of(system, (begin, float(self._times[-1])), stepping)
        self._threads = 1
        self.last_error: Exception | None = None

    def _adding_up(self, is_state: bool, index: Sequence[int]) -> CompiledSystem:
        """The system with one more state, whose rate is what is observed."""
        body, spec = self._closed.body.editable(), copy.copy(self._machine.model.spec)
        nodes = [body.graph.node("state", (), i) if is_state else body.readings[i] for i in index]
        observed = body.graph.dot([arg for node in nodes for arg in (ONE, node)])
        total = Layout("state", ["the total of what is observed"], [()])
        vars(spec)["states"] = Layout.joined("state", [("", spec.states), ("", total)])
        return CompiledSystem(spec, add_states(body, [observed]), {})

    def __call__(self, table: Array) -> Array:
        machine, problem = self._machine, self._problem
        values, start = spread(machine, self._varied, table)
        values = np.hstack([values, np.tile(self._closed.numbers, (len(table), 1))])
        rows = rows_of(machine, self._closed.body, values, start)
        starts, alive = np.zeros((len(table), problem.system.own)), rows.alive
        starts[:, : start.shape[1]] = rows.start
        outcome = run_rows(
            problem, values[alive], starts[alive], self._times, self._columns, threads=self._threads
        )
        self._threads = cores() if outcome.work.max(initial=0) > _WORTH_A_THREAD else 1
        for error in (rows.errors | outcome.errors).values():
            self.last_error = error
        read = np.full((len(table), *self._places.shape), np.nan)
        read[alive] = outcome.data.sum(axis=2)[:, self._places]
        return read[:, 0] - read[:, 1] if len(self._places) == 2 else read[:, 0]


def day_zero(machine: Machine, start: Any) -> Any:
    """The date of day 0: as given, or as the machine's tables have it. They must agree."""
    body = close(machine.model, None).body
    tables = {body.graph.nodes[node][2].table for node in body.graph.find(body.rates, "table")}
    dates = {
        pandas.Timestamp(table.day_zero)
        for table in tables
        if isinstance(table, Table) and table.day_zero is not None
    }
    if start is None:
        return min(dates, default=None)
    if not (isinstance(start, str) or hasattr(start, "year") or isinstance(start, np.datetime64)):
        raise TypeError(f'start is the date of day 0, such as "2015-01-01", not {start!r}.')
    date = pandas.Timestamp(getattr(start, "start_time", start)).tz_localize(None)
    for other in dates - {date}:
        raise ValueError(
            f"start is {date.date()}, but day 0 of the machine's table is {other.date()}. "
            "Give the table the same start, or leave start out."
        )
    return date
