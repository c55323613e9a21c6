"""One visit to the page: its model, its baseline and what it shows. Nothing here knows of a browser."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from urllib.parse import quote, unquote

import msgspec
from msgspec.structs import replace

from machines import Machine, SolveError, solve
from wiredyn.explorer.catalogue import AGE_EDGES, CAUTIONS, DOCUMENTED_BOXES, keywords_by_name
from wiredyn.explorer.listening import warnings_heard
from wiredyn.explorer.quantities import ModelQuantities
from wiredyn.explorer.recipes import Builder, Recipe
from wiredyn.explorer.rewiring import EditableModel
from wiredyn.explorer.scenarios import Scenario
from wiredyn.explorer.sliders import Chosen, Knob, Span, chosen_knobs, names_in

_FIRST_MODEL = "seir_si"
_PLOTS = 4
_MODELS_KEPT = 32
# The field for the length of a run. No parameter has this name, as a name cannot begin with a dot.
DAYS = ".days"
# A run of more days than these would keep the page from answering.
_MOST_DAYS = 36_500


class Bookmark(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """All that the page's address holds.

    Attributes:
        now: The model that is shown.
        baseline: The model that it is compared with.
        days: The length of the runs.
        plotted: For each plot, the name that was chosen, or "" to leave the choice to the model.
        cases: What is counted as cases: a name, "" for nothing, or None to leave it to the model.
    """

    now: Recipe
    baseline: Recipe
    days: float
    plotted: tuple[str, ...] = ()
    cases: str | None = None


@dataclass(frozen=True, eq=False)
class Setup:
    """What `explore` was asked for, which all visits share.

    Attributes:
        builder: What builds the models.
        first: The page as it first appears.
        start: The time at which runs begin.
        sliders: Those that were asked for, with their ranges, or None for all.
    """

    builder: Builder
    first: Bookmark
    start: float
    sliders: Mapping[str, Span | None] | None

    def design(self, recipe: Recipe) -> EditableModel:
        """A recipe, with the sliders that were asked for if it is the model that they were meant for."""
        return EditableModel(
            self.builder, recipe, self.sliders if recipe.model == self.first.now.model else None
        )

    def run(self, design: EditableModel, days: float) -> Scenario:
        """Build a model and run it. A model that cannot be built is an error, and a failed run is not."""
        wired = self.builder.wired(design.recipe)
        tspan = (self.start, self.start + days)
        return Scenario(design.machine, _quantities(wired.machine), tspan, warnings=list(wired.warnings))

    def check(self) -> None:
        """Refuse mistakes before anything is served."""
        design = self.design(self.first.now)
        chosen_knobs(design.machine, self.sliders or {}, keywords_by_name(design.recipe.model))
        scenario = self.run(design, self.first.days)
        if scenario.solution is None:
            raise ValueError(scenario.failure)
        for name in filter(None, (*self.first.plotted, self.first.cases)):
            scenario.solution[name]


@lru_cache(_MODELS_KEPT)
def _quantities(machine: Machine) -> ModelQuantities:
    return ModelQuantities(machine)


class Visit:
    """The state of one page. Each public method is something that a visitor can do.

    A change that is refused leaves all as it was, and raises an error that says why.

    Attributes:
        bookmark: What has been chosen.
        design: The present model, with what can be changed in it.
        now: Its run.
        baseline: The baseline's run.
        notices: What the latest change did besides what was asked.
        last_move: The knob that was moved last, with its value and the run from before it was touched.
    """

    bookmark: Bookmark
    design: EditableModel
    now: Scenario
    baseline: Scenario

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.notices: list[str] = []
        self.last_move: tuple[str, float, Scenario] | None = None
        self._show(setup.first)

    @property
    def address(self) -> str:
        """What follows the `#` in the page's address."""
        if self.bookmark == self.setup.first:
            return ""
        return quote(msgspec.json.encode(self.bookmark), safe=":,")

    @property
    def plotted(self) -> list[str]:
        """What each plot shows: what was chosen if the model has it, and else one of its headlines."""
        chosen = [name if name and self.now.has(name) else "" for name in self.bookmark.plotted]
        spare = (name for name in self.now.quantities.headlines if name not in chosen)
        return [name for name in (each or next(spare, "") for each in chosen) if name]

    @property
    def cases(self) -> str:
        """What is counted as cases, or "" for nothing."""
        chosen = self.bookmark.cases
        return chosen if chosen == "" or (chosen and self.now.has(chosen)) else self.now.quantities.cases

    @property
    def days_knob(self) -> Knob:
        """The length of the runs, as a field."""
        days = self.setup.first.days
        longest = max(days, _MOST_DAYS)
        return Knob(DAYS, days, 0, longest, (min(days, 1), longest), "day", "", None)

    def open(self, address: str) -> None:
        """Go to what an address holds."""
        try:
            bookmark = msgspec.json.decode(unquote(address), type=Bookmark) if address else self.setup.first
            self.days_knob.checked(bookmark.days)
            for recipe in (bookmark.now, bookmark.baseline):
                self.setup.design(recipe).check()
            plots = len(self.setup.first.plotted)
            self._show(replace(bookmark, plotted=(*bookmark.plotted, *[""] * plots)[:plots]))
        except (msgspec.DecodeError, TypeError, ValueError) as error:
            raise ValueError(f"The settings in this address could not be used: {error}") from None

    def choose_model(self, name: str) -> None:
        """Start again from a documented model, which is then the baseline too."""
        recipe = Recipe(name)
        self.setup.design(recipe).check()
        self._show(Bookmark(recipe, recipe, self.bookmark.days, ("",) * len(self.bookmark.plotted)))

    def set(self, name: str, text: str) -> None:
        """Move a knob to the number that a slider or a field holds."""
        if name == DAYS:
            self._show(replace(self.bookmark, days=self.days_knob.read(text)))
            return
        value = self.design.knobs[name].read(text)
        is_same_knob = self.last_move is not None and self.last_move[0] == name
        before = self.last_move if is_same_knob else (name, self.design.value_of(name), self.now)
        self._change(self.design.with_value(name, value))
        self.last_move = before

    def swap(self, box: str, factory: str) -> None:
        """Put a library box in a place, or for "" the model's own."""
        self._change(self.design.with_swap(box, factory))
        if factory in CAUTIONS:
            self.notices.append(CAUTIONS[factory])

    def add(self, factory: str) -> None:
        """Add an intervention or larvae."""
        design = self.design.with_addition(factory)
        if design.recipe.by_age == self.design.recipe.by_age:
            self._change(design)
            return
        # Age groups bring births and deaths. Their effect must not be credited to the intervention.
        baseline = self.setup.design(self.bookmark.baseline)
        baseline = baseline.with_ages(True) if baseline.can_divide else baseline
        self._show(replace(self.bookmark, now=design.recipe, baseline=baseline.recipe))
        self.notices.append(
            f"This intervention is for some ages, so the people are now in groups from the ages "
            f"{', '.join(map(str, AGE_EDGES))}, with births and deaths. So are those of the baseline."
        )

    def remove(self, box: str) -> None:
        """Take out an intervention, or another box that the model can do without."""
        self._change(self.design.without(box))

    def divide_by_age(self, by_age: bool) -> None:
        """Divide the host into age groups, or make it whole again."""
        self._change(self.design.with_ages(by_age))

    def plot(self, position: int, name: str) -> None:
        """Show something else in one of the plots."""
        plotted = list(self.bookmark.plotted)
        plotted[position] = name
        self.bookmark = replace(self.bookmark, plotted=tuple(plotted))

    def count(self, name: str) -> None:
        """Count something else as cases."""
        self.bookmark = replace(self.bookmark, cases=name)

    def pin(self) -> None:
        """Make the present run the baseline."""
        if self.now.failure:
            raise ValueError("A run that has failed cannot be the baseline.")
        self.bookmark = replace(self.bookmark, baseline=self.bookmark.now)
        self.baseline = self.now
        self.last_move = None

    def back_to_baseline(self) -> None:
        """Return to the baseline's boxes and settings."""
        self._show(replace(self.bookmark, now=self.bookmark.baseline))

    def back_to_given(self) -> None:
        """Return to the model as it was given, which is then the baseline too."""
        recipe = Recipe(self.bookmark.now.model)
        self._show(replace(self.bookmark, now=recipe, baseline=recipe))

    def _change(self, design: EditableModel) -> None:
        scenario = self.setup.run(design, self.bookmark.days)
        lost = _lost_settings(self.design, design)
        self.notices = [f"Your setting of {', '.join(lost)} no longer applies."] if lost else []
        self.bookmark = replace(self.bookmark, now=design.recipe)
        self.design = design
        self.now = scenario
        self.last_move = None

    def _show(self, bookmark: Bookmark) -> None:
        design = self.setup.design(bookmark.now)
        now = self.setup.run(design, bookmark.days)
        if bookmark.baseline == bookmark.now:
            self.baseline = now
        else:
            self.baseline = self.setup.run(self.setup.design(bookmark.baseline), bookmark.days)
        self.bookmark = bookmark
        self.design = design
        self.now = now
        self.notices = []
        self.last_move = None


def _lost_settings(old: EditableModel, new: EditableModel) -> list[str]:
    """The moved knobs that a change has taken away or derived anew, in the boxes that are still there."""
    lost = []
    for name, value in old.recipe.values.items():
        knob = old.knobs[name]
        is_kept = name in new.knobs and (new.knobs[name].value == knob.value or new.value_of(name) == value)
        if not is_kept and knob.box in ("", *new.boxes):
            lost.append(name)
    return lost


def setup_of(
    model: Machine | str | None,
    sliders: Chosen | None = None,
    tspan: Sequence[float] = (0, 365),
    observe: Iterable[str] | None = None,
    cases: str | None = None,
    settings: Mapping[str, float] | None = None,
) -> Setup:
    """The checked setup for the arguments of `explore`. `settings` are parameters of a documented model."""
    model = _FIRST_MODEL if model is None else model
    if isinstance(model, str) and model in DOCUMENTED_BOXES:
        builder = Builder(settings={model: settings or {}})
        recipe = Recipe(model)
    else:
        builder = Builder(_checked_machine(model))
        recipe = Recipe()
    start, end = _in_days(tspan, builder.machine(recipe))
    if sliders is not None and not isinstance(sliders, Mapping):
        sliders = dict.fromkeys(names_in(sliders))
    plotted = tuple(names_in(observe or ())) or ("",) * _PLOTS
    setup = Setup(builder, Bookmark(recipe, recipe, end - start, plotted, cases or None), start, sliders)
    setup.check()
    return setup


def _checked_machine(machine: object) -> Machine:
    if not isinstance(machine, Machine):
        hint = (
            f" The documented models are: {', '.join(DOCUMENTED_BOXES)}." if isinstance(machine, str) else ""
        )
        raise TypeError(f"what explore shows must be a machine, not {machine!r}.{hint}")
    if unset := [name for name, port in machine.inputs.items() if port.default is None]:
        raise ValueError(
            f"the input {unset[0]} needs a value to start from. "
            f"Give machine.with_inputs({{{unset[0]!r}: ...}}), or --set {unset[0]}=... to the command."
        )
    return machine


def _in_days(tspan: Sequence[float], machine: Machine) -> tuple[float, float]:
    """The start and the end as numbers. `solve` refuses a bad `tspan`, and converts dates."""
    try:
        with warnings_heard([]):
            solution = solve(machine, tspan)
    except SolveError as error:
        solution = error.solution
    if all(isinstance(time, Real) for time in tspan):
        return float(tspan[0]), float(tspan[1])
    return float(solution.t[0]), float(solution.t[-1])
