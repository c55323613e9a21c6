"""Choosing and swapping boxes. Each change takes a recipe and gives a new one, or refuses with a reason."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from msgspec.structs import replace

from machines import CompositeMachine, Machine
from wiredyn.explorer import catalogue
from wiredyn.explorer.catalogue import FAMILIES, INTERVENTIONS, library_boxes
from wiredyn.explorer.recipes import Builder, Recipe, Swap
from wiredyn.explorer.sliders import Knob, Span, all_knobs, chosen_knobs, keyword_knob
from wiring import Box, Ports, cached_property, fits

# More sliders than these make the page slow to open.
_MOST_KNOBS = 300
# The keywords that size new larvae, and the knobs from which they are taken.
_LARVAL_SIZES = {"adults": "vector.population", "adult_mortality": "environment.mortality"}
_LARVAL_CROWDING = ("crowding", "carrying_capacity", "initial_larvae")


@dataclass(frozen=True, eq=False)
class EditableModel:
    """A recipe, with what can be changed in it.

    Attributes:
        builder: What builds it.
        recipe: The choices so far.
        chosen: The sliders that `explore` was asked for, with their ranges, or None for all.
    """

    builder: Builder
    recipe: Recipe
    chosen: Mapping[str, Span | None] | None = None

    @cached_property
    def machine(self) -> Machine:
        """The model."""
        return self.builder.machine(self.recipe)

    @cached_property
    def boxes(self) -> Mapping[str, Box]:
        """The boxes of its diagram. A single box has none."""
        return self.machine.diagram.boxes if isinstance(self.machine, CompositeMachine) else {}

    def part(self, box: str) -> Machine:
        """The machine in a box."""
        assert isinstance(self.machine, CompositeMachine)
        return self.machine.parts[box]

    def factory_of(self, box: str) -> str:
        """The library function that made a box, such as `hosts.sis`, or "" if that is not known."""
        if box in self.recipe.swaps:
            return self.recipe.swaps[box].factory
        if box in self.recipe.added:
            return f"interventions.{self.recipe.added[box]}"
        return self.own_factory(box)

    def own_factory(self, box: str) -> str:
        """As `factory_of`, for the box that the model came with."""
        name = catalogue.DOCUMENTED_BOXES.get(self.recipe.model, {}).get(box)
        return f"{FAMILIES[box]}.{name}" if name else ""

    def _changed(self, **changes: object) -> "EditableModel":
        return EditableModel(self.builder, replace(self.recipe, **changes), self.chosen)

    # Sliders

    @property
    def knobs(self) -> Mapping[str, Knob]:
        """What can be moved, by name."""
        return self._offered[0]

    @property
    def left_out(self) -> Mapping[str, str]:
        """For each parameter that cannot be moved, the reason."""
        return self._offered[1]

    def value_of(self, name: str) -> float:
        """The present value of a knob."""
        knob = self.knobs[name]
        return (self.recipe.keywords if knob.keyword else self.recipe.values).get(name, knob.value)

    @cached_property
    def _offered(self) -> tuple[dict[str, Knob], dict[str, str]]:
        unmoved = self.builder.unmoved(self.recipe)
        knobs, left_out = self._own_knobs(unmoved)
        first = self._first_knobs(unmoved, left_out)
        taken = {path for knob in first for path in knob.paths}
        # A keyword stands for the host's parameter of its name.
        taken |= {f"host.{knob.name}" for knob in first if knob.keyword}
        offered = {knob.name: knob for knob in first}
        for knob in knobs:
            if knob.name in offered or taken.intersection(knob.paths):
                continue
            if self.chosen is None or knob.box in self.recipe.swaps or knob.box in self.recipe.added:
                offered[knob.name] = knob
            else:
                left_out[knob.name] = "other sliders were asked for"
        return offered, {name: why for name, why in left_out.items() if name not in {*offered, *taken}}

    def _own_knobs(self, unmoved: Machine) -> tuple[list[Knob], dict[str, str]]:
        """All knobs. A divided host's act before it is divided, so that each is one number for all ages."""
        knobs, left_out = all_knobs(unmoved, _MOST_KNOBS)
        if not self.recipe.by_age:
            return knobs, left_out
        undivided, _ = all_knobs(self.builder.unmoved(self.recipe.without_ages()), _MOST_KNOBS)
        of_host = [knob for knob in undivided if knob.box == "host"]
        return of_host + [knob for knob in knobs if knob.box != "host"], left_out

    def _first_knobs(self, unmoved: Machine, left_out: dict[str, str]) -> list[Knob]:
        """Those that were asked for, or else the factory's keywords. Any that cannot be had is `left_out`."""
        keywords = catalogue.keywords_by_name(self.recipe.model)
        changed = {*self.recipe.swaps, *self.recipe.removed}
        knobs = []
        for name, span in (dict.fromkeys(keywords) if self.chosen is None else self.chosen).items():
            if name in keywords and changed.intersection(keywords[name].boxes):
                left_out[name] = "it sets boxes of the model's own, and one of those has been swapped"
                continue
            try:
                knobs += chosen_knobs(unmoved, {name: span}, keywords)
            except ValueError:
                left_out[name] = "it no longer names one parameter of this model"
        return knobs

    def with_value(self, name: str, value: float) -> "EditableModel":
        """The same with one knob moved."""
        knob = self.knobs[name]
        before = self.recipe.keywords if knob.keyword else self.recipe.values
        values = {other: x for other, x in before.items() if other != name}
        if value != knob.value:
            values[name] = knob.checked(value)
        if knob.keyword:
            return self._changed(keywords=values)._keeping_values_of(self)
        moved = self._changed(values=values)
        vars(moved)["_offered"] = self._offered  # A parameter's value does not change which there are.
        return moved

    def _keeping_values_of(self, old: "EditableModel") -> "EditableModel":
        """Keep the values of only those knobs that are still there, and start where they did."""
        knobs = self.knobs
        values = {
            name: value
            for name, value in self.recipe.values.items()
            if name in knobs and knobs[name].value == old.knobs[name].value
        }
        return self._changed(values=values)

    # Swapping

    def swaps_for(self, box: str) -> list[str]:
        """The factories of the library's boxes that fit this box's ports, other than the model's own."""
        if box in self.recipe.added:
            return []
        wired = self._undivided.boxes[box]
        is_assembled = self.builder.is_assembled(self.recipe)
        return [
            factory
            for factory, candidate in library_boxes().items()
            if not is_assembled or factory.partition(".")[0] == FAMILIES.get(box)
            if factory != self.own_factory(box) and _fits(candidate, wired)
        ]

    @cached_property
    def _undivided(self) -> "EditableModel":
        return EditableModel(self.builder, self.recipe.without_ages()) if self.recipe.by_age else self

    @cached_property
    def own_boxes(self) -> Mapping[str, Box]:
        """The boxes of the model before anything was changed."""
        return EditableModel(self.builder, Recipe(self.recipe.model)).boxes

    def with_swap(self, box: str, factory: str) -> "EditableModel":
        """The same with a library box in this place, or for "" with the model's own box again.

        The new box takes over the settings that it has in common with the old one.
        """
        values = {name: x for name, x in self.recipe.values.items() if self.knobs[name].box != box}
        if not factory and box in self.own_boxes:
            return self._with_own_box(box, values)
        if box not in self.boxes or factory not in self.swaps_for(box):
            raise ValueError(f"{factory} does not fit the box {box}.")
        swaps = self.recipe.swaps | {box: Swap(factory, self._settings_for(box, factory))}
        return self._changed(swaps=swaps, values=values)._keeping_values_of(self)

    def _with_own_box(self, box: str, values: dict[str, float]) -> "EditableModel":
        swaps = {name: swap for name, swap in self.recipe.swaps.items() if name != box}
        removed = tuple(name for name in self.recipe.removed if name != box)
        restored = self._changed(swaps=swaps, removed=removed, values=values)._keeping_values_of(self)
        for name, knob in restored.knobs.items():
            if knob.box == box and name in self.knobs and self.knobs[name].unit == knob.unit:
                restored = restored.with_value(name, self.value_of(name))
        return restored

    def _settings_for(self, box: str, factory: str) -> dict[str, float]:
        """The new box's keywords that are parameters of both boxes, with one name and one unit."""
        present = self._undivided.machine
        own = [path for path in present.params if path.startswith(f"{box}.")]
        old = {path.rpartition(".")[2]: present.params[path] for path in reversed(own)}
        candidate = library_boxes()[factory].params
        units = {path.rpartition(".")[2]: getattr(candidate[path], "unit", None) for path in candidate}
        settings = {
            name: float(old[name])
            for name in catalogue.keywords_of(factory)
            if name in old and name in units and getattr(old[name], "unit", "") == units[name]
        }
        if factory.startswith("larvae."):
            # Larvae are sized by the adults whom they sustain, and not by their own crowding.
            settings = {name: value for name, value in settings.items() if name not in _LARVAL_CROWDING}
            for keyword, name in _LARVAL_SIZES.items():
                with suppress(KeyError):
                    settings[keyword] = float(present.params[name])
        return settings

    # Adding and removing

    @cached_property
    def additions(self) -> list[str]:
        """The factories of the interventions that can act here, and of larvae if they fit."""
        if not (self.recipe.model or self.builder.is_assembled(self.recipe)):
            return []
        inputs = {port for box in FAMILIES if box in self.boxes for port in self.part(box).inputs}
        found = [f"interventions.{kind}" for kind in INTERVENTIONS if self._can_act(kind, inputs)]
        if "emergence" in inputs and "larvae" not in self.boxes:
            found += [factory for factory in library_boxes() if factory.startswith("larvae.")]
        return found

    def _can_act(self, kind: str, inputs: set[str]) -> bool:
        if catalogue.is_by_age(kind):
            return self._has_ages or self.can_divide
        # A feeding cycle has its own nets and spraying, which the model's keywords set.
        if kind in ("bed_nets", "indoor_spraying") and {"nets", "spraying"} <= self.knobs.keys():
            return False
        return inputs.issuperset(catalogue.intervention_box(kind).outputs)

    @property
    def _has_ages(self) -> bool:
        return self.recipe.by_age or self.factory_of("host") == "hosts.imperial"

    @property
    def can_divide(self) -> bool:
        """Whether the host is one group, which `age_groups` may be able to divide."""
        if self.recipe.by_age or not self.builder.is_assembled(self.recipe):
            return False
        host = self.part("host")
        return not isinstance(host, CompositeMachine) and "infection_factor_by_age" not in host.inputs

    def with_addition(self, factory: str) -> "EditableModel":
        """The same with an intervention or larvae. For an intervention by age, the host is divided too."""
        if factory not in self.additions:
            raise ValueError(f"{factory} has nothing to act on in this model.")
        family, _, kind = factory.partition(".")
        if family == "larvae":
            swaps = self.recipe.swaps | {"larvae": Swap(factory, self._settings_for("larvae", factory))}
            return self._changed(swaps=swaps)._keeping_values_of(self)
        names = (kind if number == 1 else f"{kind}_{number}" for number in count(1))
        name = next(name for name in names if name not in (*self.boxes, *self.recipe.removed))
        by_age = self.recipe.by_age or (catalogue.is_by_age(kind) and not self._has_ages)
        return self._changed(added=self.recipe.added | {name: kind}, by_age=by_age)._keeping_values_of(self)

    def with_ages(self, by_age: bool) -> "EditableModel":
        """The same with the host divided by age, or with it whole again."""
        recipe = replace(self.recipe, by_age=True) if by_age else self.recipe.without_ages()
        return EditableModel(self.builder, recipe, self.chosen)._keeping_values_of(self)

    def can_remove(self, box: str) -> bool:
        """Whether a box is one that a model can do without."""
        is_optional = box == "larvae" or box not in FAMILIES
        return box in self.recipe.added or (is_optional and self.builder.is_assembled(self.recipe))

    def without(self, box: str) -> "EditableModel":
        """The same without an intervention, or another box that is not a main one."""
        if box not in self.boxes or not self.can_remove(box):
            raise ValueError(f"the model cannot do without {box}.")
        return self._changed(
            added={name: kind for name, kind in self.recipe.added.items() if name != box},
            swaps={name: swap for name, swap in self.recipe.swaps.items() if name != box},
            removed=tuple(name for name in self.own_boxes if name in (*self.recipe.removed, box)),
        )._keeping_values_of(self)

    def check(self) -> None:
        """Refuse a recipe that the page would not have made, as one from an edited address may be."""
        recipe = self.recipe
        allowed = catalogue.DOCUMENTED_BOXES if self.builder.given is None else [""]
        keywords = catalogue.keywords_by_name(recipe.model)
        unknown = [
            *([] if recipe.model in allowed else [recipe.model or "the model"]),
            *(name for name in recipe.keywords if name not in keywords),
            *(kind for kind in recipe.added.values() if kind not in INTERVENTIONS),
            *(swap.factory for swap in recipe.swaps.values() if swap.factory not in library_boxes()),
        ]
        unknown = unknown or [name for name in recipe.values if name not in self.knobs]
        if unknown:
            raise ValueError(f"this explorer does not have {unknown[0]}.")
        for name, value in recipe.keywords.items():
            keyword_knob(keywords[name]).checked(value)


def _fits(candidate: Machine, box: Box) -> bool:
    """Whether a machine has the ports that are wired in a box, and needs no input that is not."""
    needed = {name for name, port in candidate.inputs.items() if port.default is None}
    if not box.outputs or box.shared or not needed <= box.inputs.keys():
        return False
    return _has_ports(candidate.inputs, box.inputs) and _has_ports(candidate.outputs, box.outputs)


def _has_ports(offered: Ports, wanted: Ports) -> bool:
    if not wanted.keys() <= offered.keys():
        return False
    types = ((offered[name].type, port.type) for name, port in wanted.items())
    return all(own is None or other is None or fits(own, other) for own, other in types)
