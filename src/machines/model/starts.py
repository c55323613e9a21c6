"""The initial value of a state that several boxes share.

Each box gives a number, a function of its parameters, or None. If all the numbers agree and there is no
function, that number is the initial value. Otherwise the composite holds NaN there, and keeps what each box
stated, so that a run can work the value out or say who disagrees.
"""

import math
from collections.abc import Sequence

import numpy as np

from machines.expression.tables import Array
from machines.model.spec import Composite, ModelSpec, Stated
from wiring import listing

# Two ways to compute one initial value may round differently.
AGREEMENT = 1e-12


def joined_start(composite: Composite, starts: Sequence[Array]) -> tuple[Array, Stated]:
    """The boxes' initial values as one vector, and what they state of those that are not simply agreed."""
    if not composite.diagram.netlist.junctions:
        return np.concatenate(starts) if starts else np.empty(0), {}
    start = np.empty(composite.states.size)
    start[[i for place in composite.places for i in place.states]] = np.concatenate([[], *starts])
    by_box = dict(zip(composite.parts, starts, strict=True))
    stated: dict[tuple[str, int], float | None] = {}
    for i, members in composite.meetings.items():
        given = {(box, k): float(by_box[box][k]) for box, k in members}
        numbers = {member: value for member, value in given.items() if not math.isnan(value)}
        others = [member for member in given if member not in numbers]
        stated |= dict.fromkeys(others)
        start[i] = next(iter(numbers.values()), math.nan)
        is_computed = any(k in composite.parts[box].computed for box, k in others)
        if is_computed or not all(math.isclose(x, start[i], rel_tol=AGREEMENT) for x in numbers.values()):
            start[i] = math.nan
            stated |= numbers
    return start, stated


def parted_start(composite: Composite, start: Array) -> dict[str, Array]:
    """The reverse of `joined_start`. A box that left a value to the others gets NaN for it again."""
    starts = {name: start[list(states)] for name, _, states, _ in composite.places}
    stated = composite.stated
    for i, members in composite.meetings.items():
        left_open = [
            (box, k)
            for box, k in members
            if stated.get((box, k), 0.0) is None and k not in composite.parts[box].computed
        ]
        for box, k in members:
            if math.isnan(start[i]) or ((box, k) in left_open and len(left_open) < len(members)):
                value = stated.get((box, k))
                starts[box][k] = math.nan if value is None else value
    return starts


def check_start(spec: ModelSpec, start: Array) -> None:
    """Refuse initial values that are not all finite."""
    if np.count_nonzero(np.isfinite(start)) < len(start):
        raise ValueError(why_no_start(spec, start))


def why_no_start(spec: ModelSpec, start: Array) -> str:
    """Why one of these initial values is not a finite number."""
    state = int(np.isfinite(start).argmin())
    label = spec.states.labels[state]
    value = start[state]
    settle = f"u0={{{label.partition('[')[0]!r}: ...}}"
    claims = _claims(spec, state, "")
    if not claims and math.isnan(value):
        return f"no box gives {label} an initial value. Give one in place of None, or run with {settle}."
    if len(claims) > 1 and math.isnan(value):
        return (
            f"the boxes that share {label} disagree on its initial value: {listing(claims)}. "
            f"Settle it with {settle}, or let all boxes but one give None."
        )
    return f"with these parameters, the initial value of {label} is {value}."


def _claims(spec: ModelSpec, state: int, prefix: str) -> list[str]:
    """What each box, at any depth, says of a state's initial value."""
    if not isinstance(spec, Composite):
        is_computed = state in spec.computed
        return [f"{prefix}{spec.states.labels[state]} is computed from parameters"] if is_computed else []
    claims = []
    for name, part, states, _ in spec.places:
        for k in (k for k, i in enumerate(states) if i == state):
            number = spec.stated.get((name, k))
            if number is None:
                claims += _claims(part, k, f"{prefix}{name}.")
            else:
                claims.append(f"{prefix}{name}.{part.states.labels[k]} = {number:.15g}")
    return claims
