"""The machine: a structure, with values for its parameters and its initial states."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from machines.define.assignment import assign, callers_level
from machines.define.names import BadName
from machines.define.parameter import Parameters
from machines.define.structure import Composite, Structure
from machines.expression.tables import Array
from wiring import Diagram, Port
from wiring.errors import listing

if TYPE_CHECKING:
    from machines.trace.body import Body


class Machine:
    """What `ContinuousMachine`, `DelayMachine` and `oapply` make. It never changes, and can be pickled."""

    _structure: Structure
    _values: Array
    _start: Array  # NaN where the initial value is a function of the parameters.
    _warned: list[bool]

    def _become(self, structure: Structure, values: Array, start: Array, warned: Any = None) -> Self:
        self.__dict__.update(_structure=structure, _values=values, _start=start, _warned=warned or [False])
        return self

    def _with(self, values: Array, start: Array) -> Self:
        return object.__new__(type(self))._become(self._structure, values, start, self._warned)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("a machine cannot be changed; with_params and with_states make new ones.")

    @property
    def inputs(self) -> Mapping[str, Port]:
        """The input ports, by name."""
        return MappingProxyType(self._structure.inputs)

    @property
    def outputs(self) -> Mapping[str, Port]:
        """The output ports, by name."""
        return MappingProxyType(self._structure.outputs)

    @property
    def state_names(self) -> tuple[str, ...]:
        """A name for each number of the state vector; an array state `x` gives `x[0]`, `x[1]` and so on."""
        return self._structure.states.labels

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters' values, by path. Each number also has its `symbol`, `unit`, `doc` and `bounds`."""
        return Parameters(self._structure.params, self._values)

    def with_params(self, mapping: Mapping[str, Any]) -> Self:
        """The same machine with other parameter values. Nothing is compiled again."""
        return self._with(self._structure.params.updated(self._values, mapping), self._start)

    def with_states(self, mapping: Mapping[str, Any]) -> Self:
        """The same machine with other initial values."""
        return self._with(self._values, self._started(mapping))

    def initial_state(self) -> Array:
        """The initial values, in the order of `state_names`."""
        from machines.integrate.field import initial_states

        if not np.isnan(self._start).any():
            return self._start.copy()
        return np.array(initial_states(self._body(), self._values[None], self._start[None])[0])

    def vector_field(
        self, params: Mapping[str, Any] | None = None, inputs: Mapping[str, Any] | None = None
    ) -> Callable[..., Array]:
        """A plain `f(t, y)` for SciPy; with delays `f(t, y, history)`, where `history(s)` is `y` at s."""
        from machines.integrate.field import vector_field

        return vector_field(self, params, inputs)

    def _started(self, u0: Any) -> Array:
        """The initial values after changes by name, or from a whole vector."""
        if u0 is None:
            return self._start
        if hasattr(u0, "event_times"):
            raise TypeError(
                "initial values cannot be a Solution. Give solution(t), or continue with history=."
            )
        layout = self._structure.states
        if hasattr(u0, "items"):
            start, given = self._start.copy(), np.zeros(layout.size, dtype=bool)
            for name in (name for name in u0.keys() if not layout.knows(name)):  # noqa: SIM118 (a Series too)
                if self._structure.params.layout.knows(name):
                    raise BadName(f"there is no state {name!r}: it is a parameter, so give it in params.")
            chosen = [(name, layout.select(name), value) for name, value in u0.items()]
            assign(start, chosen)
            for _, selection, _ in chosen:
                given[selection.index] = True
        else:
            start, given = np.array(u0, dtype=float, ndmin=1), np.ones(layout.size, dtype=bool)
            if start.shape != (layout.size,):
                raise ValueError(
                    f"u0 must have {layout.size} numbers ({listing(layout.labels)}), not {start.size}; "
                    "or give some by name, in a dict."
                )
        for i in np.flatnonzero(given & ~np.isfinite(start))[:1]:
            raise ValueError(f"the initial value of {layout.labels[i]} must be finite, not {start[i]}.")
        return start

    def _body(self) -> Body:
        from machines.compose.inline import body_of

        return self._warn_of(body_of(self._structure))

    def _warn_of(self, body: Body) -> Body:
        if body.callbacks and not self._warned[0]:
            self._warned[0] = True
            for complaint in dict.fromkeys(callback.complaint for callback in body.callbacks):
                warnings.warn(complaint, stacklevel=callers_level())
        return body

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpickle, (type(self), cloudpickle.dumps(self._structure), self._values, self._start)

    def __repr__(self) -> str:
        structure = self._structure
        parts = {
            "boxes": structure.parts if isinstance(structure, Composite) else (),
            "inputs": structure.inputs,
            "states": structure.states.paths,
            "outputs": structure.outputs,
        }
        text = "; ".join(f"{title}: {listing(names, 5)}" for title, names in parts.items() if names)
        return f"<{type(self).__name__} {text}>"

    def _repr_html_(self) -> str:
        from machines.present.notebook import machine_html

        return machine_html(self)


class CompositeMachine(Machine):
    """What `oapply` returns: a machine that remembers its diagram."""

    _structure: Composite

    @property
    def diagram(self) -> Diagram:
        """A copy of the diagram that was filled."""
        return self._structure.diagram.copy()

    def draw(self, path: str | PathLike[str]) -> None:
        """Write the diagram, with nested boxes opened, as SVG, PNG or PDF."""
        from machines.present.picture import opened

        opened(self._structure).draw(path)

    def _repr_svg_(self) -> str:
        from machines.present.picture import opened

        return opened(self._structure)._repr_svg_()

    def replace(self, /, **boxes: Machine) -> CompositeMachine:
        """The same diagram with other machines in these boxes; `**{"vector.treated": m}` reaches inside."""
        from machines.compose.oapply import replace

        return replace(self, boxes)


def machine_of(structure: Structure, values: Array, start: Array) -> Any:
    kind = CompositeMachine if isinstance(structure, Composite) else Machine
    return object.__new__(kind)._become(structure, values, start)


def check_machine(machine: Any, where: str) -> None:
    if not isinstance(machine, Machine):
        hint = " Call it to get one." if callable(machine) else ""
        hint = " A Solution goes in r0's at=." if hasattr(machine, "event_times") else hint
        hint = " Fill it with oapply first." if isinstance(machine, Diagram) else hint
        raise TypeError(f"{where} must be a machine, not {machine!r}.{hint}")


# A worker that is sent one machine many times traces and compiles it once.
_load = lru_cache(maxsize=8)(pickle.loads)


def _unpickle(kind: type[Machine], structure: bytes, values: Array, start: Array) -> Machine:
    return object.__new__(kind)._become(_load(structure), values, start)
