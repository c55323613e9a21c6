"""The flow chart of a model's compartments.

`chart` reads a machine into the records of `parts`. Its labels come from `rates`, which writes a box's flows
with `formula`, and its dashed lines from `causes`. `grid` places the compartments, `routes` places the arrows
and their labels, and `picture` chooses a form that is not crowded and writes it as a Graphviz graph.
"""
