"""Results as people read them: tables, plots, equations, notebook pages and SBML."""
