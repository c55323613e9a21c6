"""Many copies of one box, composed and compiled once, as a loop. This is called folding.

A metapopulation of 10,000 patches would be a graph of a million nodes. Folded, it is the graph of one patch,
whose nodes stand for arrays, and its wires are sparse matrices. In the order in which a model meets them:

- `folding` sorts a diagram's boxes into kinds, and makes the small diagram that has one box of each;
- `copies` says what array each node of the folded graph stands for;
- `unfolded_graph` and `unfolding` show the folded graph and system to the rest of the engine as ordinary
  ones, whose nodes are made only if something reads them;
- `passes` does the same for what the passes of a run find;
- `program`, `loops` and `turns` compile the folded graph as loops over the copies.

A system with products by large matrices is held in the same way, but has no copies.
"""
