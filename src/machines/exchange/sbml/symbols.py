"""What each id of an SBML model stands for: in the file, at the start of a run, and during it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from machines.exchange.sbml.annotations import Note, fingerprint, read_note
from machines.exchange.sbml.mathml import AMOUNT, RATE, SYMBOL, VALUE, Mathematics
from machines.exchange.sbml.source import title_of
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.tracer import Tracer, node_of
from wiring import listing

if TYPE_CHECKING:
    import libsbml as sbml


@dataclass(frozen=True)
class SbmlVariable:
    """A species, compartment, parameter or stoichiometry of the file.

    Attributes:
        kind: Which of those four it is.
        number: The value that the file gives it, if any.
        note: Our own annotation on it.
        doc, unit: Its SBML name and units.
        compartment: A species' compartment.
        means_concentration: Whether a species' id stands for its concentration in formulas, or its amount.
        number_is_concentration: Whether `number` is a species' concentration, or its amount.
    """

    kind: str
    number: float | None
    note: Note
    doc: str = ""
    unit: str = ""
    compartment: str = ""
    means_concentration: bool = False
    number_is_concentration: bool = False


class Reaction(NamedTuple):
    """A reaction of the file.

    Attributes:
        rate: The node of its kinetic law.
        reactants, products: Each species that it changes, with the node of its stoichiometry.
        note: Our own annotation on it.
        is_reversible: Whether the file says that it can run backward.
    """

    rate: int
    reactants: list[tuple[str, int]]
    products: list[tuple[str, int]]
    note: Note
    is_reversible: bool


class Definitions:
    """Substitutes definitions into a formula until no id is left in it.

    `define(what, id)` gives the definition of one id, which may hold other ids.
    """

    def __init__(self, graph: Graph, define: Callable[[str, str], int]) -> None:
        self._graph, self._define, self._done = graph, define, dict[int, int]()

    def __call__(self, root: int) -> int:
        graph, done = self._graph, self._done
        # Each formula on the way down, with the ids in it that are still to be looked at.
        path = {-1: (root, graph.find([root], SYMBOL))}
        while path:
            symbol, (formula, needed) = next(reversed(path.items()))
            if not needed:
                done[symbol] = graph.substitute([formula], done)[0]
                del path[symbol]
            elif (inner := needed.pop()) in path:
                circle = dict.fromkeys(
                    graph.nodes[each][2][1] for each in list(path)[list(path).index(inner) :]
                )
                raise ValueError(f"the definitions of {listing(circle)} go round in a circle.")
            elif inner not in done:
                definition = self._define(*graph.nodes[inner][2])
                path[inner] = definition, graph.find([definition], SYMBOL)
        return done.pop(-1)


class SymbolTable:
    """The model's variables, and its formulas with ids as leaves. A local parameter is `reaction.id`.

    Attributes:
        variables: Each `SbmlVariable`, by id.
        assigned, rate_rules, initial: The nodes of assignment rules, rate rules and initial assignments.
        reactions: The reactions, by id.
        reaction_rates: What all reactions together add to each species' amount in a unit of time.
        restores_waits: Whether the flows that `to_sbml` wrote with `delay` can be fixed delays again.
    """

    def __init__(self, model: sbml.Model, mathematics: Mathematics) -> None:
        self.graph = mathematics.graph
        self._model = model
        self._mathematics = mathematics
        self.variables = _checked_variables(model)
        rules = model.getListOfRules()
        self.assigned = self.formulas([rule for rule in rules if rule.isAssignment()], "the rule for")
        self.rate_rules = self.formulas([rule for rule in rules if rule.isRate()], "the rate rule for")
        self.initial = self.formulas(model.getListOfInitialAssignments(), "the initial assignment to")
        self.reactions = {each.getId(): self._reaction(each) for each in model.getListOfReactions()}
        self.restores_waits = self._waits_are_as_written()
        self.reaction_rates = self._sum_reactions()
        setters = Counter([*self.assigned, *self.rate_rules, *self.reaction_rates])
        if twice := [name for name, count in setters.items() if count > 1]:
            raise ValueError(f"{listing(twice)} is set by a rule, and also by a reaction or another rule.")

    def _waits_are_as_written(self) -> bool:
        """Whether no delayed flow has had its kinetic law edited, or its annotation removed."""
        cohorts = {name for name, variable in self.variables.items() if variable.note.role == "cohort"}
        for element in self._model.getListOfReactions():
            reaction = self.reactions[element.getId()]
            if reaction.note.after and reaction.note.law != fingerprint(element):
                return False
            if cohorts and not reaction.note.role and cohorts & self.ids_read_by(reaction.rate):
                return False
        return True

    def _sum_reactions(self) -> dict[str, int]:
        sums: dict[str, int] = {}
        for name, reaction in self.reactions.items():
            for op, end in (("subtract", reaction.reactants), ("add", reaction.products)):
                for species, count in end:
                    term = self.graph.apply("multiply", (count, self._mathematics.symbol(name)))
                    sums[species] = self.graph.apply(op, (sums.get(species, ZERO), term))
        return sums

    def ids_read_by(self, formula: int) -> set[str]:
        """The ids that a formula reads, directly or through assignment rules."""
        found: set[str] = set()
        waiting = [formula]
        while waiting:
            leaves = self.graph.find([waiting.pop()], SYMBOL)
            names = {self.graph.nodes[leaf][2][1] for leaf in leaves} - found
            found |= names
            waiting += [self.assigned[name] for name in names if name in self.assigned]
        return found

    def formulas(self, elements: Sequence[sbml.SBase], title: str) -> dict[str, int]:
        """By the id that each element sets. One without math has no effect, as SBML says."""
        found: dict[str, int] = {}
        for element in elements:
            is_initial = element.getElementName() == "initialAssignment"
            name = element.getSymbol() if is_initial else element.getVariable()
            if name not in self.variables or name in found:
                fault = "is there twice" if name in found else "sets an id that is not declared"
                raise ValueError(f"{title} {name} {fault}.")
            if element.isSetMath():
                found[name] = self._mathematics.formula(element.getMath(), f"{title} {name}")
        return found

    def _reaction(self, reaction: sbml.Reaction) -> Reaction:
        name, law, mathematics = reaction.getId(), reaction.getKineticLaw(), self._mathematics
        if law is None or not law.isSetMath():
            raise ValueError(f"the reaction {name} has no kinetic law, so its rate is unknown.")
        local = {each.getId(): mathematics.symbol(f"{name}.{each.getId()}") for each in _locals(reaction)}
        rate = mathematics.formula(law.getMath(), f"the kinetic law of {name}", local)
        ends = (self._end(name, end) for end in (reaction.getListOfReactants(), reaction.getListOfProducts()))
        note = read_note(reaction)
        if note.each and note.law != fingerprint(reaction):
            # The law has been edited, so it is no longer a share of another reaction's events.
            note = replace(note, each="", share="")
        return Reaction(rate, next(ends), next(ends), note, reaction.getReversible())

    def _end(self, reaction: str, references: Sequence[sbml.SpeciesReference]) -> list[tuple[str, int]]:
        graph, model, end = self.graph, self._model, []
        for reference in references:
            name = reference.getSpecies()
            if (species := model.getSpecies(name)) is None:
                raise ValueError(f"the reaction {reaction} changes {name}, which is not a species.")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if reference.isSetStoichiometryMath():
                tree = reference.getStoichiometryMath().getMath()
                count = self._mathematics.formula(tree, f"the stoichiometry of {name} in {reaction}")
            elif reference.isSetId():
                count = self._mathematics.symbol(reference.getId())
            elif (number := _stoichiometry(reference)) is not None:
                count = graph.const(number)
            else:
                raise ValueError(f"the reaction {reaction} gives no stoichiometry for {name}.")
            factor = species.getConversionFactor() or model.getConversionFactor()
            scale = self._mathematics.symbol(factor) if factor else ONE
            end.append((name, graph.apply("multiply", (count, scale))))
        return end

    def of(self, name: str, what: str = VALUE) -> Tracer:
        return Tracer(self.graph, self._mathematics.symbol(name, what))

    def quantity(self, name: str) -> int:
        """What is read by this id: a species' amount, or else its value."""
        is_species = name in self.variables and self.variables[name].kind == "species"
        return self.of(name, AMOUNT if is_species else VALUE).node

    def definitions(self, leaves: Mapping[int, int], marked: Sequence[str] = ()) -> Definitions:
        """A symbol in `leaves` is that node. Any other follows its rule, or else keeps its first value."""

        def define(what: str, name: str) -> int:
            if (symbol := self.of(name, what).node) in leaves:
                return leaves[symbol]
            node = self._rate(name) if what == RATE else self._define(what, name, leaves)
            return self.graph.apply("infection", (node,)) if what == VALUE and name in marked else node

        return Definitions(self.graph, define)

    def _define(self, what: str, name: str, leaves: Mapping[int, int]) -> int:
        """One step of the definition of an id's VALUE or AMOUNT, converting by the compartment's size."""
        if name in self.reactions:
            return self.reactions[name].rate
        if name not in self.variables:
            raise ValueError(f"a formula reads {name}, which is not declared.")
        variable, graph = self.variables[name], self.graph
        size = self.of(variable.compartment) if variable.means_concentration else 1.0
        formula = self.assigned.get(name, self.initial.get(name))
        other = self.of(name, VALUE if what == AMOUNT else AMOUNT)
        if other.node in leaves or (what == AMOUNT and formula is not None):
            return node_of(graph, other * size if what == AMOUNT else other / size)
        if formula is not None:
            return formula
        if variable.number is None:
            raise ValueError(f"the {variable.kind} {name} has no value.")
        number = Tracer(graph, graph.const(variable.number))
        if variable.number_is_concentration == (variable.means_concentration and what == VALUE):
            return number.node
        size = self.of(variable.compartment)
        return node_of(graph, number * size if variable.number_is_concentration else number / size)

    def _rate(self, name: str) -> int:
        """The rate of an id's value. A concentration c = n/V has the rate (n′ − c·V′)/V."""
        if name in self.assigned or name not in self.variables:
            raise ValueError(
                f"rateOf({name}) is not supported: it has an assignment rule, or is no variable."
            )
        if name in self.rate_rules:
            return self.rate_rules[name]
        variable, change = self.variables[name], Tracer(self.graph, self.reaction_rates.get(name, ZERO))
        if not variable.means_concentration:
            return change.node
        diluted = self.of(name) * self.of(variable.compartment, RATE)
        return node_of(self.graph, (change - diluted) / self.of(variable.compartment))

    def ruled_rate(self, name: str) -> int:
        """The rate of a `quantity` that has a rate rule. An amount n = c·V has the rate c′·V + c·V′."""
        variable, rule = self.variables[name], Tracer(self.graph, self.rate_rules[name])
        if not variable.means_concentration:
            return rule.node
        home = variable.compartment
        return node_of(self.graph, rule * self.of(home) + self.of(name) * self.of(home, RATE))


def _checked_variables(model: sbml.Model) -> dict[str, SbmlVariable]:
    listed = list(_variables(model))
    names = [*(name for name, _ in listed), *(each.getId() for each in model.getListOfReactions())]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"the id {listing(repeated)} is used twice.")
    variables = dict(listed)
    for name, variable in listed:
        home = variables.get(variable.compartment)
        if variable.kind == "species" and not (home and home.kind == "compartment"):
            raise ValueError(f"the species {name} is in {variable.compartment!r}, which is no compartment.")
    return variables


def _variables(model: sbml.Model) -> Iterator[tuple[str, SbmlVariable]]:
    def entry(
        element: sbml.SBase,
        kind: str,
        number: float | None,
        prefix: str = "",
    ) -> tuple[str, SbmlVariable]:
        name, doc = element.getId(), element.getName()
        if not name:
            raise ValueError(f"{title_of(element)} has no id.")
        unit = element.getUnits() if kind != "stoichiometry" else ""
        return prefix + name, SbmlVariable(kind, number, read_note(element), "" if doc == name else doc, unit)

    for each in model.getListOfSpecies():
        home = model.getCompartment(each.getCompartment())
        has_size = home is not None and home.getSpatialDimensionsAsDouble() != 0
        has_concentration = each.isSetInitialConcentration()
        amount = each.getInitialAmount() if each.isSetInitialAmount() else None
        name, species = entry(
            each, "species", each.getInitialConcentration() if has_concentration else amount
        )
        yield (
            name,
            replace(
                species,
                compartment=each.getCompartment(),
                means_concentration=has_size and not each.getHasOnlySubstanceUnits(),
                number_is_concentration=has_concentration,
            ),
        )
    for each in model.getListOfCompartments():
        # Level 1 has this default. Later levels leave the size unknown, and simulators take 1 too.
        yield entry(each, "compartment", each.getSize() if each.isSetSize() else 1.0)
    for each in model.getListOfParameters():
        yield entry(each, "parameter", each.getValue() if each.isSetValue() else None)
    for reaction in model.getListOfReactions():
        for each in _locals(reaction):
            yield entry(
                each, "parameter", each.getValue() if each.isSetValue() else None, f"{reaction.getId()}."
            )
        for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if each.isSetId():
                yield entry(each, "stoichiometry", _stoichiometry(each))


def _locals(reaction: sbml.Reaction) -> Sequence[sbml.Parameter]:
    if (law := reaction.getKineticLaw()) is None:
        return ()
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _stoichiometry(reference: sbml.SpeciesReference) -> float | None:
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        return None
    return float(reference.getStoichiometry() / reference.getDenominator())
