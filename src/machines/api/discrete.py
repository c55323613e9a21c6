"""Machines that move in steps."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

from machines.api.dates import declared_day_zero
from machines.api.machine import Machine, check_machine
from machines.api.oapply import CompositeMachine, machine_of, oapply, parts_of, with_day_zero_of
from machines.api.primitives import ContinuousMachine
from machines.compose.inline import composed_system
from machines.expression.graph import ZERO
from machines.model.errors import check_signature
from machines.model.event import Event, as_events
from machines.model.names import Numbers
from machines.model.parameter import Parameter
from machines.model.spec import Composite, GraphBox, ModelSpec, UserFunction
from machines.model.state import InitialValue
from machines.model.system import OpenSystem
from machines.model.ticks import Tick, checked_step
from machines.model.values import Values
from machines.transform.discrete import forward_euler
from wiring import PortsLike


class DiscreteMachine(Machine):
    """An open map: u ← dynamics(u, x, p, t), at a run's start plus each multiple of `step`.

    The states hold in between, so it can be wired to continuous boxes. `t` is the time of the step, and
    `u` and `x` are as they were just before it. The other arguments are those of `ContinuousMachine`.

    ```python
    DiscreteMachine(states={"n": 0.1}, dynamics=lambda u, x, p, t: [2.8 * u.n * (1 - u.n)])
    ```
    """

    def __init__(
        self,
        *,
        inputs: PortsLike = (),
        states: Mapping[str, InitialValue] | Iterable[str] = (),
        outputs: PortsLike = (),
        params: Mapping[str, Numbers | Parameter] | Iterable[str] = (),
        dynamics: UserFunction | None = None,
        readout: UserFunction | None = None,
        events: Iterable[Event] = (),
        infected: Iterable[str] = (),
        nonnegative: Iterable[str] = (),
        step: float = 1,
    ) -> None:
        step = checked_step(step, "step")
        events = as_events(events)
        if (states or dynamics is not None) and not callable(dynamics):
            raise TypeError(f"dynamics must be a function that returns the next states, not {dynamics!r}.")
        if dynamics is not None:
            check_signature(dynamics, "dynamics", "uxpt")
            events += (
                _tick(dynamics, step) if isinstance(dynamics, Hashable) else Tick(effect=dynamics, step=step),
            )
        vars(self)["model"] = ContinuousMachine(
            inputs=inputs,
            states=states,
            outputs=outputs,
            params=params,
            dynamics=None if dynamics is None else _holding,
            readout=readout,
            events=events,
            infected=infected,
            nonnegative=nonnegative,
        ).model


def _holding(u: Values, x: Values, p: Values, t: float) -> list[float]:
    """The rates between two steps."""
    return [0.0] * len(u)


# Boxes made from the same function share their trace only if their ticks are the same object.
@lru_cache(maxsize=64)
def _tick(dynamics: UserFunction, step: float) -> Tick:
    return Tick(effect=dynamics, step=step)


def discretize(machine: Machine, dt: float) -> Machine:
    """The forward Euler map, u(t + dt) = u(t) + dt·f(u(t), x(t), t), with the same ports and names.

    A composite keeps its diagram, and boxes that are discrete already keep their own steps.
    """
    check_machine(machine, "what is discretized")
    return _discretized(machine, checked_step(dt, "dt"), {})


def _discretized(machine: Machine, dt: float, known: dict[ModelSpec, ModelSpec]) -> Machine:
    """`known` has the boxes done so far, so that copies of one box stay copies of one."""
    spec = machine.model.spec
    if isinstance(machine, CompositeMachine) and isinstance(spec, Composite) and not spec.strata:
        parts = {name: _discretized(part, dt, known) for name, part in parts_of(machine).items()}
        defaults = {name: port.default for name, port in spec.inputs.items() if port.default is not None}
        return with_day_zero_of(spec, oapply(spec.diagram, parts).with_inputs(defaults))
    if spec not in known:
        system = composed_system(spec)
        is_still = all(rate == ZERO for rate in system.rates)
        known[spec] = spec if is_still else box_like(spec, forward_euler(system, dt), system.flow_names.paths)
    return machine_of(replace(machine.model, spec=known[spec]))


def box_like(spec: ModelSpec, system: OpenSystem, more_signals: Iterable[str] = ()) -> GraphBox:
    """One box with a machine's ports and names, and other equations."""
    inner = (*spec.signals[len(spec.outputs) :], *more_signals)
    day_zero = declared_day_zero(spec)
    marks = spec.infected, spec.nonnegative
    return GraphBox(
        spec.inputs, spec.outputs, spec.states, spec.params, system, *marks, inner, day_zero=day_zero
    )
