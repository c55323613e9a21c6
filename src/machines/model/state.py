"""States: an initial value, and what it means."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from machines.model.names import AxisLabels, Description, Shape

# A number, an array, a function of `p`, or None to leave the value to the other boxes at a junction.
InitialValue: TypeAlias = Any

# These characters have a meaning in a name such as `host.I[wild,child]`.
_RESERVED = ".,[]"


@dataclass(frozen=True)
class State:
    """An initial value, with what plots, equations and flow charts should show of the state.

    ```python
    State(990, unit="people", symbol="S_h", doc="Susceptible people.")
    State([10, 1], labels=["wild", "resistant"])
    ```

    Attributes:
        value: A number, an array, a function of `p`, or None, as for any initial value.
        unit: Its unit, which `check_units` uses.
        symbol: How it prints, in LaTeX.
        doc: One line that says what it is.
        labels: Names for an array's elements, which are then called `I[resistant]`. `I[1]` still finds
            them. An array with several axes takes a list of names for each axis.
    """

    value: InitialValue
    _: KW_ONLY
    unit: str | None = None
    symbol: str | None = None
    doc: str | None = None
    labels: Sequence[str] | Sequence[Sequence[str]] | None = None


def description_of(name: str, state: State, shape: Shape) -> Description:
    """All that a `State` says besides its value, checked against the shape of that value."""
    for what, text in (("unit", state.unit), ("symbol", state.symbol), ("doc", state.doc)):
        if not isinstance(text, str | None):
            raise TypeError(f"the {what} of the state {name} must be text, not {text!r}.")
    labels = () if state.labels is None else _checked_labels(name, state.labels, shape)
    return Description(state.symbol, state.unit, state.doc, labels)


def _checked_labels(name: str, given: Sequence[str] | Sequence[Sequence[str]], shape: Shape) -> AxisLabels:
    if not _is_list(given):
        raise TypeError(f'the labels of {name} must be a list, such as ["wild", "resistant"], not {given!r}.')
    items = list(given)
    is_nested = bool(items) and all(map(_is_list, items))
    axes = [list(axis) for axis in items] if is_nested else [items]
    counts = tuple(map(len, axes))
    if counts != shape:
        found = f"has the shape {shape}" if shape else "is one number"
        hint = " Give a list of labels for each axis." if len(shape) > 1 else ""
        raise ValueError(f"{name} has {' by '.join(map(str, counts))} labels, but its value {found}.{hint}")
    return tuple(_checked_axis(name, axis) for axis in axes)


def _checked_axis(name: str, labels: Sequence[object]) -> tuple[str, ...]:
    checked: dict[str, None] = {}
    for position, label in enumerate(labels):
        if not isinstance(label, str) or not label or any(mark in label for mark in _RESERVED):
            raise ValueError(
                f"each label of {name} must be text without dots, commas or square brackets, not {label!r}."
            )
        if label in checked:
            raise ValueError(f"the label {label!r} of {name} is there twice. Give each element its own.")
        if label.isdecimal() and int(label) != position and int(label) < len(labels):
            raise ValueError(
                f"the label {label!r} of {name} would be taken for the position of another element. "
                f"Add a word, as in 'age {label}'."
            )
        checked[str(label)] = None
    return tuple(checked)


def _is_list(given: object) -> bool:
    """Whether it is a collection with an order, such as a list, an array or a pandas Index."""
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | set | frozenset)
