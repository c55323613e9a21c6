"""The one place that runs Graphviz: the copy inside pygraphviz, so that none need be installed."""

from threading import Lock

from wiring.forks import hold_during_fork

# Graphviz keeps its parser, its fonts and its layout in global variables.
_LOCK = hold_during_fork(Lock())


def run(source: str, program: str, file_format: str) -> bytes:
    """What a Graphviz program makes of this DOT text."""
    import pygraphviz

    with _LOCK:
        graph = pygraphviz.AGraph().from_string(source)
        try:
            # With `prog` left out, pygraphviz does not print its warning about graphs of many nodes.
            graph.has_layout = True
            graph.graph_attr["layout"] = program
            return bytes(graph.draw(format=file_format))
        finally:
            graph.close()
