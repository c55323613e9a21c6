"""Names that stand for numbers to vary: parameters, or initial values."""

from dataclasses import dataclass
from typing import NamedTuple

from machines.expression.tables import Array, Index
from machines.model.names import BadName, Selection
from machines.model.spec import ModelSpec
from wiring import suggestion

INITIAL = "initial."


class Direction(NamedTuple):
    """The parameters and the initial values that move together when one number grows by one unit.

    Attributes:
        params: The positions of the parameters. Each grows by one unit.
        states: The positions of the states. Each grows by 1/`stages`.
        stages: Over how many Erlang stages the number is spread, if it is their total.
    """

    params: tuple[int, ...] = ()
    states: tuple[int, ...] = ()
    stages: int = 1

    @classmethod
    def along(cls, index: Index, is_initial: bool, stages: int = 1) -> "Direction":
        """The direction in which these states, or else these parameters, all grow together."""
        positions = tuple(index.ravel().tolist())
        return cls(states=positions, stages=stages) if is_initial else cls(params=positions)


@dataclass(frozen=True)
class Variable:
    """A parameter or an initial value that a sweep, a fit or a derivative varies.

    Attributes:
        name: What results call it.
        is_initial: Whether it is an initial value.
        index: Its positions among the states if so, and otherwise among the parameters.
        path: The full path of the first thing that the name matches.
        stages: If it is a total over Erlang stages, their number. Each gets an equal part of its value.
    """

    name: str
    is_initial: bool
    index: Index
    path: str
    stages: int = 1

    @property
    def label(self) -> str:
        """Its name, with `initial.` in front if it is an initial value."""
        return INITIAL + self.name if self.is_initial else self.name

    def value_in(self, values: Array, start: Array) -> float:
        """Its present value, given a machine's parameters and initial values."""
        return float((start if self.is_initial else values)[self.index[: self.stages]].sum())


def select_variable(spec: ModelSpec, values: Array, name: str) -> tuple[Selection, bool]:
    """A name is a parameter if there is one, and else a state. `initial.` in front always means a state."""
    space, states = spec.params, spec.states
    if not isinstance(name, str):
        raise TypeError(f"what is varied must be named by text, not {name!r}.")
    if space.layout.knows(name) and (name not in states.entries or name in space.layout.entries):
        return space.select(name, values), False
    state = name if states.knows(name) else name.removeprefix(INITIAL)
    if not states.knows(state):
        known = (*space.layout.paths, *states.paths)
        raise BadName(f"there is no parameter or state {name!r}. {suggestion(state, known)}")
    return states.select(state), True


def variable(spec: ModelSpec, values: Array, name: str) -> Variable:
    """The variable that a user's name stands for."""
    selection, is_initial = select_variable(spec, values, name)
    path = selection.paths[0]
    if is_initial:
        state = name if spec.states.knows(name) else name.removeprefix(INITIAL)
        name = state if selection.every or selection.total_shape else path
    return Variable(name, is_initial, selection.index.ravel(), path, selection.part_count)
