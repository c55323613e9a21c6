"""SBML, the format of COPASI, Tellurium and BioModels.

`document.to_sbml` writes it. `lowering` and `cohorts` rewrite a machine in the terms that SBML has, `signs`
finds the reversible reactions, and `formulas` writes the mathematics.

`reading.from_sbml` reads it. `source` opens and checks the file, `mathml` reads its formulas, `symbols` says
what each id stands for, `triggers` reads its events, and `naming` gives ids their names in the machine.

`annotations` carries what SBML has no place for from the one to the other.
"""
