"""A machine as an SBML model."""
