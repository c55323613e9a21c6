"""The one number by which a name sums up a run, for `compare` and `optimize`."""

import numpy as np

from machines.api.dates import Times, as_days
from machines.integrate.problem import checked_span
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.study.fitting.measurement import Measurement, positions_of


def outcome(spec: ModelSpec, system: OpenSystem, name: str, span: tuple[float, float]) -> Measurement:
    """An output or a flow is totalled over the span, and a state is read at its end."""
    if not isinstance(name, str):
        raise TypeError(f"an output, a flow or a state must be named by text, not {name!r:.60}.")
    is_state = all(position < spec.states.size for position in positions_of(name, spec, system))
    start, end = span
    return Measurement(name, np.array([end]), None if is_state else np.array([start]))


def checked_period(spec: ModelSpec, tspan: Times) -> tuple[float, float]:
    """The start and the end in the machine's time. They may be dates if it has a day 0."""
    start, end = checked_span(as_days(spec, tspan, "tspan"))
    if start == end:
        raise ValueError(f"tspan must end after it starts, but both are {start:g}.")
    return start, end
