"""A state with Erlang stages at a junction. The other boxes there get the same stages.

So a box of deaths, or of travel, that shares an incubating state takes from every stage alike, although it
was written for one compartment.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from machines.compose.erlang import with_stages
from machines.model.model import Model
from machines.model.spec import Composite, GraphBox, ModelSpec, Primitive
from machines.model.stages import (
    has_stages,
    stage_count,
    staged_layout,
    staged_marks,
    staged_values,
    total_shape,
)
from machines.model.starts import joined_start, parted_start
from wiring import Netlist, WiringError, listing


class _Member(NamedTuple):
    """One of the states that meet at a junction: its box, and its entry among that box's states."""

    box: str
    entry: int


def with_common_stages(netlist: Netlist, models: Mapping[str, Model]) -> Mapping[str, Model]:
    """The boxes' models, in which states that meet have the stages of the one with the Erlang wait."""
    if not netlist.junctions or not any(has_stages(model.spec.states) for model in models.values()):
        return models
    changes: dict[str, dict[int, int]] = {}
    for members in _meetings(netlist, models):
        layouts = {member: models[member.box].spec.states for member in members}
        owners = [member for member in members if _has_erlang_wait(models[member.box].spec, member.entry)]
        if len(owners) > 1:
            names = listing(f"{owner.box}.{layouts[owner].paths[owner.entry]}" for owner in owners)
            raise WiringError(
                f"a junction joins {names}, which each have a flow with stages=, but a state has one wait."
            )
        first = (owners or members)[0]
        count = stage_count(layouts[first], first.entry) if owners else 1
        shape = total_shape(layouts[first], first.entry)
        for member, layout in layouts.items():
            # A box whose array already has an element for each stage is left to name them itself.
            if total_shape(layout, member.entry) == shape and stage_count(layout, member.entry) != count:
                changes.setdefault(member.box, {})[member.entry] = count
    return {**models, **{box: _restaged(models[box], counts) for box, counts in changes.items()}}


def _meetings(netlist: Netlist, models: Mapping[str, Model]) -> list[list[_Member]]:
    """The groups of states that become one. An end that names no one state is refused later."""
    group_of: dict[str, frozenset[str]] = {}
    for name, ends in netlist.junctions:
        group = frozenset([name, *ends]).union(*(group_of.get(end, ()) for end in ends))
        group_of |= dict.fromkeys(group, group)
    meetings = []
    for group in dict.fromkeys(group_of.values()):
        shared = [netlist.shared[end] for end in sorted(group) if end in netlist.shared]
        matches = [(box, models[box].spec.states.matches(state)) for box, state in shared]
        meetings.append(list(dict.fromkeys(_Member(box, found[0]) for box, found in matches if found)))
    return [members for members in meetings if members]


def _has_erlang_wait(spec: ModelSpec, entry: int) -> bool:
    """Whether a state's stages come from a flow of this machine, and not from a junction outside it."""
    if not spec.states.descriptions[entry].is_total:
        return False
    if isinstance(spec, Composite):
        return any(_has_erlang_wait(spec.parts[box], own) for box, own in _members(spec, entry))
    if isinstance(spec, Primitive):
        return entry in spec.erlang_waits
    return (spec.before_junctions or spec).states.descriptions[entry].is_total


def before_junctions(box: Primitive | GraphBox) -> Primitive | GraphBox:
    """The box without any stages that junctions have given its states."""
    entries = (entry for entry, described in enumerate(box.states.descriptions) if described.is_total)
    given = {entry: 1 for entry in entries if not _has_erlang_wait(box, entry)}
    return _restaged_box(box, given) if given else box


def _members(composite: Composite, entry: int) -> list[_Member]:
    """The states of a composite's boxes that are one of its own."""
    first = composite.states.starts[entry]
    return [
        _Member(name, own)
        for name, part, states, _ in composite.places
        for own in range(len(part.states.paths))
        if part.states.span(own) and states[part.states.starts[own]] == first
    ]


def _restaged(model: Model, counts: Mapping[int, int]) -> Model:
    """The model in which these states have so many stages."""
    spec = model.spec
    if isinstance(spec, Composite):
        return _restaged_composite(model, spec, counts)
    staged = _restaged_box(spec, counts)
    return Model(staged, model.values, staged_values(model.start, spec.states, staged.states))


def _restaged_box(box: Primitive | GraphBox, counts: Mapping[int, int]) -> Primitive | GraphBox:
    after = staged_layout(box.states, counts)
    staged = replace(
        box,
        states=after,
        infected=staged_marks(box.infected, box.states, after),
        nonnegative=staged_marks(box.nonnegative, box.states, after),
        systems={},
    )
    if isinstance(box, GraphBox) and isinstance(staged, GraphBox):
        # Stages cannot be taken out of a graph, so they are put anew into the one that had none of these.
        written = box.before_junctions or box
        system = replace(written.system, inputs=box.system.inputs)
        is_as_written = after.shapes == written.states.shapes
        staged.system = (
            system if is_as_written else with_stages(system, written.states, after, box.written_outputs)
        )
        staged.before_junctions = None if is_as_written else written
    return staged


def _restaged_composite(model: Model, spec: Composite, counts: Mapping[int, int]) -> Model:
    changes: dict[str, dict[int, int]] = {}
    for entry, count in counts.items():
        for box, own in _members(spec, entry):
            changes.setdefault(box, {})[own] = count
    starts = parted_start(spec, model.start)
    inner = {name: Model(part, model.values[list(at)], starts[name]) for name, part, _, at in spec.places}
    inner |= {box: _restaged(inner[box], own) for box, own in changes.items()}
    staged = replace(spec, parts={name: each.spec for name, each in inner.items()}, systems={})
    start, stated = joined_start(staged, [each.start for each in inner.values()])
    return Model(replace(staged, stated=stated, systems={}), model.values, start)
