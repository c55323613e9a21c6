import libsbml
import pytest


def set_math(element, formula):
    tree = libsbml.parseL3Formula(str(formula))
    assert tree is not None, formula
    element.setMath(tree)


def declare(element, name, **attributes):
    element.setId(name)
    for key, value in attributes.items():
        getattr(element, f"set{key[0].upper()}{key[1:]}")(value)
    return element


def add_reaction(model, name, reactants, products, rate, local=()):
    reaction = declare(model.createReaction(), name, reversible=False, fast=False)
    for create, end in ((reaction.createReactant, reactants), (reaction.createProduct, products)):
        for species, count in (dict.fromkeys(end.split(), 1) if isinstance(end, str) else end).items():
            reference = create()
            reference.setSpecies(species)
            reference.setConstant(not isinstance(count, str))
            (reference.setId if isinstance(count, str) else reference.setStoichiometry)(count)
    set_math(law := reaction.createKineticLaw(), rate)
    for key, value in dict(local).items():
        declare(law.createLocalParameter(), key, value=value)


def add_event(model, trigger, effect, options=()):
    event, options = model.createEvent(), dict(options)
    event.setUseValuesFromTriggerTime(options.get("at_trigger", True))
    set_math(condition := event.createTrigger(), trigger)
    condition.setInitialValue(options.get("initial", True))
    condition.setPersistent(options.get("persistent", True))
    for part in options.keys() & {"delay", "priority"}:
        set_math(getattr(event, f"create{part.title()}")(), options[part])
    for name, formula in effect.items():
        set_math(assignment := event.createEventAssignment(), formula)
        assignment.setVariable(name)


@pytest.fixture
def sbml(tmp_path):
    """Writes a model, all in the compartment `c`. A species is an amount, or a dict of its attributes."""

    def write(*, size=1, species=(), params=(), reactions=(), events=(), level=(3, 2), edit=None, **formulas):
        document = libsbml.SBMLDocument(3, 2)
        model = document.createModel()
        changing = {*formulas.get("rules", ()), *formulas.get("rates", ())}.union(*(e[1] for e in events))
        declare(model.createCompartment(), "c", size=size, constant="c" not in changing, spatialDimensions=3)
        for name, given in dict(species).items():
            usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
            own = given if isinstance(given, dict) else {"initialAmount": given}
            declare(model.createSpecies(), name, compartment="c", **usual | own)
        for name, value in dict(params).items():
            number = {} if value is None else {"value": value}
            declare(model.createParameter(), name, constant=name not in changing, **number)
        for name, reaction in dict(reactions).items():
            add_reaction(model, name, *reaction)
        for event in events:
            add_event(model, *event)
        kinds = {
            "functions": (model.createFunctionDefinition, "setId"),
            "rules": (model.createAssignmentRule, "setVariable"),
            "rates": (model.createRateRule, "setVariable"),
            "initial": (model.createInitialAssignment, "setSymbol"),
        }
        for kind, given in formulas.items():
            for name, formula in given.items():
                set_math(element := kinds[kind][0](), formula)
                getattr(element, kinds[kind][1])(name)
        assert document.setLevelAndVersion(*level, False)
        if edit:
            edit(document.getModel())
        path = tmp_path / "model.xml"
        path.write_text(libsbml.writeSBMLToString(document), "utf-8")
        return path

    return write
