"""A model on the page as a recipe: where it began, and what has been swapped, added and set since."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from machines import CompositeMachine, Machine
from wiredyn.explorer import catalogue
from wiredyn.explorer.expressions import Argument, Expression, FunctionCall, NamedMachine, Part, with_values
from wiredyn.explorer.listening import warnings_heard
from wiring import cached_property

GIVEN_FILE = "given.json"
# The models that are kept built, with their compiled code. A visitor goes back and forth among a few.
_MODELS_KEPT = 32
# Stands for any coverage above 0, since all of them give a model the same boxes.
_SOME_COVERAGE = 0.5


class Swap(msgspec.Struct, frozen=True, array_like=True):
    """A library box in place of the model's own: its factory, such as `vectors.treated`, and its keywords."""

    factory: str
    keywords: dict[str, float] = {}


class Recipe(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """All that a visitor has chosen. It holds only names and numbers, and is kept in the page's address.

    Attributes:
        model: The name of a documented model, or "" for the machine that `explore` was given.
        keywords: Arguments for a documented model's factory.
        swaps: The new box in each place that has one.
        removed: The model's own boxes that are left out.
        added: The kind of each added intervention, by the name of its box.
        by_age: Whether the host is divided into age groups.
        values: The values of the parameters and outer inputs that were moved.
    """

    model: str = ""
    keywords: dict[str, float] = {}
    swaps: dict[str, Swap] = {}
    removed: tuple[str, ...] = ()
    added: dict[str, str] = {}
    by_age: bool = False
    values: dict[str, float] = {}

    @property
    def is_rewired(self) -> bool:
        """Whether it changes the model's own boxes. Adding an intervention does not."""
        return bool(self.swaps or self.removed or self.by_age)

    def without_ages(self) -> "Recipe":
        """The same with an undivided host, and so without the interventions that need its ages."""
        if not self.by_age:
            return self
        added = {name: kind for name, kind in self.added.items() if not catalogue.is_by_age(kind)}
        gone = self.added.keys() - added.keys()
        values = {name: x for name, x in self.values.items() if name.partition(".")[0] not in gone}
        return replace(self, by_age=False, added=added, values=values)


class WiredModel(NamedTuple):
    """A machine as it was built, and the warnings that building it gave."""

    machine: Machine
    warnings: list[str]


@dataclass(eq=False)
class Builder:
    """Turns recipes into machines and scripts.

    Attributes:
        given: The machine of the recipes that name no documented model.
        settings: By the name of a documented model, the parameters that are set before anything else.
    """

    given: Machine | None = None
    settings: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._built = lru_cache(_MODELS_KEPT)(self._build)

    def machine(self, recipe: Recipe) -> Machine:
        """The model, with all its values."""
        late = _split_values(recipe)[1]
        for name, parameter in _coverages(recipe).items():
            late[parameter] = recipe.keywords[name]
        return _with_late_values(NamedMachine("model", self.wired(recipe).machine), late).evaluate()

    def wired(self, recipe: Recipe) -> WiredModel:
        """The model's boxes and wires. Recipes that differ only in numbers that can be set later share it."""
        keywords = recipe.keywords | dict.fromkeys(_coverages(recipe), _SOME_COVERAGE)
        structure = replace(recipe, keywords=keywords, values=_split_values(recipe)[0])
        return self._built(msgspec.msgpack.encode(structure))

    def unmoved(self, recipe: Recipe) -> Machine:
        """The model before any of its parameters is moved."""
        return self.machine(replace(recipe, values={}))

    def script(self, recipe: Recipe) -> str:
        """Python that puts this model in the variable `model`."""
        base = self._base(recipe)
        lines = ["import wiredyn as wd", ""]
        if not recipe.model:
            lines.append(f"given = wd.load({GIVEN_FILE!r})")
        elif recipe.is_rewired:
            lines.append(f"given = {base.source()}")
        given = NamedMachine("given", base.evaluate()) if recipe.is_rewired or not recipe.model else base
        lines.append(f"model = {self._rewired(recipe, given).source()}")
        if late := _split_values(recipe)[1]:
            lines.append(
                f"model = {_with_late_values(NamedMachine('model', self.machine(recipe)), late).source()}"
            )
        return "\n".join(lines) + "\n"

    def is_assembled(self, recipe: Recipe) -> bool:
        """Whether `assemble` gives the model's wiring. Only then can boxes be added to it or taken out."""
        if recipe.model:
            return "vector" in catalogue.DOCUMENTED_BOXES[recipe.model]
        return self._is_given_assembled

    @cached_property
    def _is_given_assembled(self) -> bool:
        given = self.given
        if not isinstance(given, CompositeMachine) or given.inputs or given.diagram.junctions:
            return False
        try:
            again = self._assembled(Recipe(), NamedMachine("given", given)).evaluate()
        except (TypeError, ValueError):
            return False
        assert isinstance(again, CompositeMachine)
        return again.diagram == given.diagram

    def _build(self, packed_recipe: bytes) -> WiredModel:
        recipe = msgspec.msgpack.decode(packed_recipe, type=Recipe)
        heard: list[str] = []
        with warnings_heard(heard):
            given = NamedMachine("given", self._base(recipe).evaluate())
            return WiredModel(self._rewired(recipe, given).evaluate(), heard)

    def _base(self, recipe: Recipe) -> Expression:
        """The model with its own boxes."""
        if not recipe.model:
            assert self.given is not None
            return NamedMachine("given", self.given)
        keywords: dict[str, Argument] = dict(recipe.keywords)
        if interventions := self._interventions(recipe, in_base=True):
            keywords["interventions"] = interventions
        model = FunctionCall(f"models.{recipe.model}", keywords=keywords)
        return with_values("with_params", model, self.settings.get(recipe.model, {}))

    def _interventions(self, recipe: Recipe, in_base: bool) -> list[Argument]:
        """The added interventions that go to the documented model's factory, or those that do not."""
        calls: list[Argument] = []
        for name, kind in recipe.added.items():
            # Only the factory still knows the age groups of its own host.
            needs_own_ages = catalogue.is_by_age(kind) and not recipe.by_age and "host" not in recipe.swaps
            is_for_factory = needs_own_ages or not recipe.is_rewired or not self.is_assembled(recipe)
            if in_base == bool(recipe.model and is_for_factory):
                keywords: dict[str, Argument] = dict(catalogue.INTERVENTIONS[kind])
                if name != kind:
                    keywords["name"] = name
                calls.append(FunctionCall(f"interventions.{kind}", keywords=keywords))
        return calls

    def _rewired(self, recipe: Recipe, given: Expression) -> Expression:
        if not recipe.is_rewired and not self._interventions(recipe, in_base=False):
            return given
        if self.is_assembled(recipe):
            return self._assembled(recipe, given)
        return FunctionCall("replace", keywords=_swapped(recipe), owner=given)

    def _assembled(self, recipe: Recipe, given: Expression) -> Expression:
        whole = given.evaluate()
        assert isinstance(whole, CompositeMachine)
        kept = [box for box in whole.diagram.boxes if box not in recipe.removed]
        boxes: dict[str, Expression] = {box: Part(given, box) for box in kept}
        boxes |= _swapped(recipe)
        if recipe.by_age:
            early = {name.removeprefix("host."): value for name, value in _split_values(recipe)[0].items()}
            host = with_values("with_params", boxes["host"], early)
            boxes["host"] = FunctionCall("age_groups", (host, [*catalogue.AGE_EDGES]))
        keywords: dict[str, Argument] = dict(boxes)
        if interventions := self._interventions(recipe, in_base=False):
            keywords["interventions"] = interventions
        if whole.day_zero:
            keywords["day_zero"] = whole.day_zero.isoformat()
        return FunctionCall("assemble", keywords=keywords)


def _coverages(recipe: Recipe) -> dict[str, str]:
    """The recipe's keywords that can be set on the finished model, and the parameter that holds each."""
    keywords = () if "host" in recipe.swaps else catalogue.MODEL_KEYWORDS.get(recipe.model, ())
    return {
        each.name: each.parameter for each in keywords if each.parameter and recipe.keywords.get(each.name)
    }


def _swapped(recipe: Recipe) -> dict[str, Expression]:
    return {box: FunctionCall(swap.factory, keywords=swap.keywords) for box, swap in recipe.swaps.items()}


def _split_values(recipe: Recipe) -> tuple[dict[str, float], dict[str, float]]:
    """The values that a host gets before it is divided by age, and those that the finished model gets."""
    early = {name: x for name, x in recipe.values.items() if recipe.by_age and name.startswith("host.")}
    return early, {name: x for name, x in recipe.values.items() if name not in early}


def _with_late_values(model: NamedMachine, values: Mapping[str, float]) -> Expression:
    inputs = {name: value for name, value in values.items() if name in model.machine.inputs}
    params = {name: value for name, value in values.items() if name not in inputs}
    return with_values("with_inputs", with_values("with_params", model, params), inputs)
