"""The one place that runs Graphviz: the copy inside pygraphviz, so that none need be installed.

That copy draws with Cairo on Linux and Windows, and with Quartz on macOS. Only Cairo and SVG can raise or
lower text, and only Cairo's Pango takes a list of fonts. Without Cairo, a graph is rewritten to need neither.
"""

import html
import re
from functools import cache, lru_cache
from threading import Lock

from wiring.forks import hold_during_fork

# Graphviz keeps its parser, its fonts and its layout in global variables.
_LOCK = hold_during_fork(Lock())

_INNERMOST_SCRIPT = re.compile(r"<(SUP|SUB)>((?:(?!<SU[PB]>).)*?)</\1>")
# A list of fonts ends with a generic family, as in CSS.
_FONT_LIST = re.compile(r'(?<=fontname=")([^",]+),[^"]*serif(?=")')
_SCRIPT_DIGITS = {
    "SUP": str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"),
    "SUB": str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"),
}
_SCRIPT_SIGNS = {"SUP": "^", "SUB": "_"}


def render(source: str, program: str, file_format: str) -> bytes:
    """Lay out DOT text with a Graphviz program, and return the file in this format."""
    needs_cairo = _INNERMOST_SCRIPT.search(source) or _FONT_LIST.search(source)
    if needs_cairo and not _has_cairo():
        source = _FONT_LIST.sub(r"\1", source)
        if file_format != "svg":
            source = _with_plain_scripts(source)
    return _run(source, program, file_format)


@lru_cache(maxsize=4096)
def label_size(markup: str, fonts: str, points: float) -> tuple[float, float]:
    """The width and height of some markup in points, in the first of the fonts that is installed."""
    if _INNERMOST_SCRIPT.search(markup) and not _has_cairo():
        markup = _with_plain_scripts(markup)
    node = f'a [shape=plain fontname="{fonts}" fontsize={points} label=<{markup}>]'
    picture = render(f"graph size {{ pad=0; {node} }}", "dot", "svg").decode()
    _, _, width, height = picture.split('viewBox="', 1)[1].split('"', 1)[0].split()
    return float(width), float(height)


@cache
def _has_cairo() -> bool:
    """Graphviz cannot be asked, so a superscript and a subscript are drawn. Without Cairo they are alike."""
    raised = _run("graph probe { a [label=<x<SUP>2</SUP>>] }", "dot", "png")
    lowered = _run("graph probe { a [label=<x<SUB>2</SUB>>] }", "dot", "png")
    return raised != lowered


def _with_plain_scripts(source: str) -> str:
    """Write superscripts and subscripts on the line: x², γ₁, μ_h and e^(−g n)."""

    def plain(script: re.Match[str]) -> str:
        tag, text = script.groups()
        if text.isascii() and text.isdigit():
            return text.translate(_SCRIPT_DIGITS[tag])
        sign = _SCRIPT_SIGNS[tag]
        return sign + text if len(html.unescape(text)) == 1 else f"{sign}({text})"

    while _INNERMOST_SCRIPT.search(source):
        source = _INNERMOST_SCRIPT.sub(plain, source)
    return source


def _run(source: str, program: str, file_format: str) -> bytes:
    try:
        import pygraphviz
    except ImportError as error:
        if ".so" not in str(error):
            raise
        raise ImportError(
            f"drawing needs system libraries that this computer lacks ({error}). Install them, with a font.\n"
            "  Debian, Ubuntu: apt-get install libglib2.0-0 libx11-6 libxext6 libxrender1 libexpat1 "
            "fonts-liberation\n"
            "  Fedora, Red Hat: dnf install glib2 libX11 libXext libXrender expat liberation-fonts"
        ) from error

    with _LOCK:
        graph = pygraphviz.AGraph().from_string(source)
        try:
            # With `prog` left out, pygraphviz does not print its warning about graphs of many nodes.
            graph.has_layout = True
            graph.graph_attr["layout"] = program
            return bytes(graph.draw(format=file_format))
        finally:
            graph.close()
