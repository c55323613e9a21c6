"""Numbers as each locale writes them, and the ways of writing that there is none."""

import re
from collections.abc import Iterable

_MISSING = re.compile(
    r"[-–—.?*/_ ]*|#?n[./]?[ad]\.?|<na>|#nv|nan|nat|null|none|missing|m|x|nr|s/?[di]|k\.? ?a\.?|unknown"
    r"|no (data|report)|not (available|reported|recorded)|sin datos?|sem dados?|manquant",
    re.IGNORECASE,
)
_CODE = re.compile(r"[-−]99+([.,](9+0*|0+))?")
_PLAIN = re.compile(r"-?\d+\.\d\d?")
_SPACES = " \u00a0\u202f\u2009'’"


def _notation(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are Indian: 1,23,456.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}]\d\d)*(?:[{thousands}{_SPACES}]\d{{3}})+"
    return re.compile(rf"[-+−–]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}−–", ".--", other + _SPACES) for mark, other in [(".", ","), (",", ".")]
}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or _CODE.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NOTATIONS["."].fullmatch(cell) or _NOTATIONS[","].fullmatch(cell))


def readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that it fits. '1,234' fits both."""
    if _PLAIN.fullmatch(cell):
        return {".": float(cell)}
    return {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark, notation in _NOTATIONS.items()
        if notation.fullmatch(cell)
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves to be in use."""
    return {next(iter(fits)) for fits in map(readings, cells) if len(fits) == 1}
