"""The flow chart of a model's compartments.

`chart` reads the compartments and arrows from a machine, with rates written by `formula` and the sources of
infection found by `causes`. `grid` places the compartments, `routes` places the arrows and their labels,
and `picture` writes the result as a Graphviz graph.
"""
