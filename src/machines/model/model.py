"""A model: a specification, with values for its parameters and its initial states."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from machines.expression.tables import Array, Mask
from machines.model.descriptions import describe
from machines.model.names import BadName, Description, Numbers, assign
from machines.model.spec import ModelSpec
from wiring import cached_property, listing


@dataclass(frozen=True, eq=False)
class Model:
    """The record inside a machine.

    Attributes:
        spec: Its names, ports and equations.
        values: The parameters' values, flat.
        start: The initial values, flat. It is NaN where one is a function of the parameters, or is left to
            the other boxes at a junction.
        warned: The warnings already given. Models made from this one by changing numbers share the set.
    """

    spec: ModelSpec
    values: Array
    start: Array
    warned: set[str] = field(default_factory=set)

    @cached_property
    def is_start_stated(self) -> bool:
        """Whether all the initial values are numbers, so that none has to be computed."""
        return not np.isnan(self.start).any()

    def with_params(self, params: Mapping[str, Numbers] | None) -> "Model":
        """The model with some parameters changed by name."""
        return replace(self, values=self.spec.params.updated(self.values, params))

    def describe(self, name: str) -> Description:
        """The symbol, unit and doc of a state or an output."""
        return describe(self.spec, name)

    def started(self, u0: Mapping[str, Numbers] | Numbers) -> Array:
        """The initial values after changes by name, or from a whole vector."""
        if u0 is None:
            return self.start
        if hasattr(u0, "event_times"):
            raise TypeError(
                "initial values cannot be a Solution. Give solution(t), or continue with history=."
            )
        start, given = self._by_name(u0) if hasattr(u0, "items") else self._in_order(u0)
        if len(bad := np.flatnonzero(given & ~np.isfinite(start))):
            label = self.spec.states.labels[bad[0]]
            raise ValueError(f"the initial value of {label} must be finite, not {start[bad[0]]}.")
        return start

    def _by_name(self, u0: Mapping[str, Numbers]) -> tuple[Array, Mask]:
        """The initial values, and which of them were given."""
        layout = self.spec.states
        for name, _ in u0.items():
            if not layout.knows(name) and self.spec.params.layout.knows(name):
                raise BadName(f"there is no state {name!r}: it is a parameter, so give it in params.")
        start = self.start.copy()
        given = np.zeros(layout.size, dtype=bool)
        chosen = [(name, layout.select(name), value) for name, value in u0.items()]
        assign(start, chosen)
        for _, selection, _ in chosen:
            given[selection.index] = True
        return start, given

    def _in_order(self, u0: Numbers) -> tuple[Array, Mask]:
        layout = self.spec.states
        start = np.array(u0, dtype=float, ndmin=1)
        if start.shape != (layout.size,):
            raise ValueError(
                f"u0 must have {layout.size} numbers ({listing(layout.labels)}), not {start.size}; "
                "or give some by name, in a dict."
            )
        return start, np.ones(layout.size, dtype=bool)
