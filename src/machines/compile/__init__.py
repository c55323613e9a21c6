"""From the nodes of a graph to machine code, by LLVM.

`program.py` is the way in: a `Program` has a compiled routine for each list of nodes, and a `Workspace` runs
them with one run's numbers. `plan.py` decides what each routine computes. A small routine is then written as
straight-line code (`fused.py`), and a large one as loops (`forest.py` and `rolled.py`).
"""
