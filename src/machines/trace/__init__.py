"""From a Python function to the graph of what it computes."""
