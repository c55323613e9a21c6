"""The one number by which a name sums up a run."""

from typing import Any

import numpy as np

from machines.integrate.output import layout_for
from machines.integrate.problem import checked_span
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.study.fitting.prediction import Measurement


def outcome(spec: ModelSpec, system: OpenSystem, name: Any, span: tuple[float, float]) -> Measurement:
    """An output or a flow is totalled over the span, and a state is read at its end."""
    if not isinstance(name, str):
        raise TypeError(f"an output, a flow or a state must be named by text, not {name!r:.60}.")
    is_state = layout_for(name, spec.states, lambda: system.reading_names(spec.signals)).what == "state"
    return Measurement(name, np.array(span[1:]), None if is_state else np.array(span[:1]))


def checked_period(tspan: Any) -> tuple[float, float]:
    start, end = checked_span(tspan)
    if start == end:
        raise ValueError(f"tspan must end after it starts, but both are {start:g}.")
    return start, end
