"""SBML, the format of COPASI, Tellurium and BioModels: `to_sbml` writes it and `from_sbml` reads it."""
