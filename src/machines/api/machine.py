"""The machine: what users hold, and what `solve`, `r0` and the other functions take."""

from __future__ import annotations

import datetime
import pickle
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from types import MappingProxyType
from typing import Any, NoReturn, Self

import numpy as np

from machines.api.dates import Date, check_day_zero, checked_day_zero, day_zero_of
from machines.compose.inline import composed_system, system_of
from machines.compose.renaming import with_ports
from machines.expression.tables import Array
from machines.model.flow import FlowEnds
from machines.model.model import Model
from machines.model.names import BadName
from machines.model.parameter import Parameters
from machines.model.spec import Composite
from machines.model.starts import check_start
from machines.model.ticks import check_continuous
from wiring import Diagram, Port, PortType, listing, suggestion


class Machine:
    """A model with inputs and outputs, as `ContinuousMachine`, `wire` and the library's factories make.

    It never changes, and can be pickled.
    """

    # The record that runs and analyses work on. It is not for users: its form may change in any release.
    model: Model

    @classmethod
    def holding(cls, model: Model) -> Self:
        """A machine around a record. It is not for users."""
        machine = object.__new__(cls)
        vars(machine)["model"] = model
        return machine

    def _with(self, model: Model) -> Self:
        machine = self.holding(model)
        vars(machine).update(self._notes())
        return machine

    def _notes(self) -> dict[str, object]:
        """What a subclass knows of its machine, which stays when numbers change or it is pickled."""
        return {name: note for name, note in vars(self).items() if name != "model"}

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a machine cannot be changed; with_params and with_states make new ones.")

    @property
    def inputs(self) -> Mapping[str, Port]:
        """The input ports, by name."""
        return MappingProxyType(self.model.spec.inputs)

    @property
    def outputs(self) -> Mapping[str, Port]:
        """The output ports, by name."""
        return MappingProxyType(self.model.spec.outputs)

    @property
    def state_names(self) -> tuple[str, ...]:
        """A name for each number of the state vector; an array state `x` gives `x[0]`, `x[1]` and so on."""
        return self.model.spec.states.labels

    @property
    def flows(self) -> Mapping[str, FlowEnds]:
        """Who goes where: each flow's `source`, `target`, `is_infection` and `keeps_wait`, by its name."""
        system, labels = system_of(self.model.spec), self.state_names
        rates = [flow.rate for flow in system.flows]
        marked = system.graph.dependents(rates, system.graph.find(rates, "infection"))
        return {
            name: FlowEnds(
                tuple(labels[i] for i, _ in flow.source),
                tuple(labels[i] for i, _ in flow.target),
                flow.rate in marked,
                flow.keeps_wait,
            )
            for name, flow in zip(system.flow_names.labels, system.flows, strict=True)
        }

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters' values, by path. Each number also has its `symbol`, `unit`, `doc` and `bounds`."""
        return Parameters(self.model.spec.params, self.model.values)

    @property
    def day_zero(self) -> datetime.date | None:
        """The date of the time 0, from `with_day_zero`, a box inside or a weather table; or None."""
        return day_zero_of(self.model.spec)

    def with_day_zero(self, date: Date) -> Self:
        """The same machine with this date, such as `"2027-01-01"`, as its time 0, and days as its unit.

        It then takes a date wherever it takes a time. A box or a table in it that has a day 0 must agree.
        """
        spec = replace(self.model.spec, day_zero=checked_day_zero(date))
        check_day_zero(spec)
        return self._with(replace(self.model, spec=spec))

    def with_params(self, mapping: Mapping[str, Any]) -> Self:
        """The same machine with other parameter values. Nothing is compiled again."""
        return self._with(self.model.with_params(mapping))

    def with_states(self, mapping: Mapping[str, Any]) -> Self:
        """The same machine with other initial values."""
        return self._with(replace(self.model, start=self.model.started(mapping)))

    def with_inputs(self, mapping: Mapping[str, Any]) -> Self:
        """The same machine with these numbers as its outer inputs' defaults, for runs and analyses."""
        spec = self.model.spec
        if unknown := [name for name in mapping if name not in spec.inputs]:
            raise BadName(f"there is no input {unknown[0]!r}. {suggestion(unknown[0], spec.inputs)}")
        if not mapping:
            return self
        ports = {
            **spec.inputs,
            **{name: replace(spec.inputs[name], default=x) for name, x in mapping.items()},
        }
        # The systems stay shared, as none reads the defaults of its own inputs, but for their shapes.
        is_alike = all(
            np.shape(ports[name].default) == np.shape(spec.inputs[name].default) for name in mapping
        )
        spec = replace(spec, systems=spec.systems if is_alike else {})
        if isinstance(spec, Composite):
            spec = replace(spec, filled=replace(spec.filled, inputs=ports))
        else:
            spec = replace(spec, inputs=ports)
        return self._with(replace(self.model, spec=spec))

    def with_ports(self, mapping: Mapping[str, str | tuple[str, PortType]]) -> Self:
        """The same machine with other names for these ports, so that it fits other boxes.

        ```python
        vector.with_ports({"exposure": "ill", "infectious": ("biting", PortType("mosquitoes"))})
        ```

        A pair gives the port another type too. That says what the numbers mean, and does not change them.
        """
        return self._with(replace(self.model, spec=with_ports(self.model.spec, mapping)))

    def initial_state(self) -> Array:
        """The initial values, in the order of `state_names`."""
        from machines.api.field import initial_states
        from machines.api.inputs import warned_of

        model = self.model
        if not np.isnan(model.start).any():
            return model.start.copy()
        system = warned_of(model, system_of(model.spec))
        start = np.array(initial_states(system, model.values[None], model.start[None])[0])
        check_start(model.spec, start)
        return start

    def vector_field(
        self, params: Mapping[str, Any] | None = None, inputs: Mapping[str, Any] | None = None
    ) -> Callable[..., Array]:
        """A plain `f(t, y)` for SciPy; with delays `f(t, y, history)`, where `history(s)` is `y` at s."""
        from machines.api.field import vector_field

        check_continuous(composed_system(self.model.spec), "vector_field")
        return vector_field(self.model, params, inputs)

    def draw(self, path: str | PathLike[str], view: str | None = None) -> None:
        """Write a picture as SVG, PNG or PDF, by the path's ending.

        The view `"wiring"`, the default for a composite, is its diagram with nested boxes opened. `"flows"`,
        the default for a single box, is the chart of compartments.
        """
        from machines.present.picture import draw

        draw(self.model, path, view, composed_system)

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        model = self.model
        return (
            _unpickle,
            (type(self), cloudpickle.dumps(model.spec), model.values, model.start),
            self._notes(),
        )

    def __repr__(self) -> str:
        spec = self.model.spec
        parts = {
            "boxes": spec.parts if isinstance(spec, Composite) else (),
            "inputs": spec.inputs,
            "states": spec.states.paths,
            "outputs": spec.outputs,
        }
        text = "; ".join(f"{title}: {listing(names, 5)}" for title, names in parts.items() if names)
        return f"<{type(self).__name__} {text}>"

    def _repr_html_(self) -> str:
        from machines.present.notebook import machine_html

        return machine_html(self.model, lambda: system_of(self.model.spec))


def check_machine(machine: object, where: str) -> None:
    """Refuse anything but a machine. `where` is what the message calls the argument."""
    if not isinstance(machine, Machine):
        hint = " Call it to get one." if callable(machine) else ""
        hint = " A Solution goes in r0's at=." if hasattr(machine, "event_times") else hint
        hint = " Fill it with oapply first." if isinstance(machine, Diagram) else hint
        raise TypeError(f"{where} must be a machine, not {machine!r}.{hint}")


# A worker that is sent one machine many times traces and compiles it once.
_load = lru_cache(maxsize=8)(pickle.loads)


def _unpickle(kind: type[Machine], spec: bytes, values: Array, start: Array) -> Machine:
    return kind.holding(Model(_load(spec), values, start))
