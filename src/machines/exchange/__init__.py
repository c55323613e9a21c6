"""Models in files: SBML and the saved format."""
