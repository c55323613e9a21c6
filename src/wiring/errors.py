"""The error that a bad diagram raises, and the wording that all name errors share."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice


class WiringError(ValueError):
    """A diagram, or the way in which it is filled, does not make sense."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined for a message, cut short so that a large model cannot flood it."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest or "none"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to a mistyped one."""
    names = list(dict.fromkeys(known))  # A state and an output may share a name.
    depth = str(name).count(".") + 1
    endings: dict[str, list[str]] = {}
    for path in names:
        endings.setdefault(".".join(path.split(".")[-depth:]).lower(), []).append(path)
    near = get_close_matches(str(name).lower(), list(islice(endings, 5000)), n=3)
    if near:
        return f"Did you mean {listing((path for ending in near for path in endings[ending]), 6)}?"
    return f"Known names: {listing(names)}."


def check_name(name: object, what: str) -> str:
    """The name, if it can be one part of a dotted path."""
    if not isinstance(name, str) or not name:
        raise WiringError(f"the name of {what} must be text that is not empty, not {name!r}.")
    if "." in name:
        raise WiringError(
            f"the name of {what} cannot hold a dot, which joins the parts of a path: {name!r}. "
            f"Try {name.replace('.', '_')!r}."
        )
    if name == "*":
        raise WiringError(f"{what} cannot be called '*', which stands for every box in a path.")
    return name
