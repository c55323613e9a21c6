"""The units of temperature and rain, wherever a file states them."""

import re
from dataclasses import dataclass

from .vocabulary import BRACKETS, says, words

_TENTHS = re.compile(
    r"\b(0 1|tenths?(?: of)?|1 10|10ths?) ?(mm|deg\w*|c\b|celsius|millim)|\b(c|mm) (x ?)?10$"
)
_HUNDREDTHS = re.compile(r"\b(0 01|hundredths?(?: of)?(?: an)?|1 100) ?(mm|in)")
_SCALES = {
    "°F": r"(deg\w* ?)?f|fahrenheit|te?mpf",
    "K": r"(deg\w* ?)?k|kelvins?",
    "°C": r"(deg\w* ?|o)?c|celsius|centigrade|te?mpc",
}
_DEPTHS = {
    "mm": r"mms?|millimet\w+|(kg|l) m ?2",
    "cm": r"cms?|centimet\w+",
    "inches": r"inch(es)?|ins?(?=$| (per|a|day|d|hr?|hour|month)\b)|pulgadas|pouces",
    "m": r"(?<!\d )(m|meters|metres)(?=$| (per|day|s|of water)\b)",
}
_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "inches": 25.4, "m": 1000.0}
_PER = r"(?:mm|cm|in|inch|inches|m|m ?2|per|por|par)(?: a)? "
_DAYS = {
    _PER + "(s|sec|second)": 1 / 86400,
    _PER + "(h|hr|hour)": 1 / 24,
    _PER + "(d|day|dia|jour|j|tag)|mmday|(mean|average|avg) daily|daily (mean|average|avg)": 1.0,
}


@dataclass(frozen=True)
class Unit:
    """A value in °C or mm is `scale` times the value in this unit, less `zero`."""

    name: str
    scale: float = 1.0
    zero: float = 0.0
    days: float | None = None  # The time over which a rate of rain is given. None for an amount.

    @property
    def tenths(self) -> bool:
        return self.scale == 0.1


def temperature_unit(text: str) -> Unit | None:
    name = _stated(text, _SCALES)
    if name is None:
        return None
    scale, zero = {"°C": (1.0, 0.0), "°F": (5 / 9, 32 * 5 / 9), "K": (1.0, 273.15)}[name]
    return Unit(name, scale / 10 if _TENTHS.search(words(text)) else scale, zero)


def rain_unit(text: str) -> Unit | None:
    name = _stated(text, _DEPTHS)
    days = next((days for pattern, days in _DAYS.items() if says(text, pattern)), None)
    if name is None and days is None:
        return None
    scale = _MILLIMETRES[name or "mm"]
    parts = 100 if _HUNDREDTHS.search(words(text)) else 10 if _TENTHS.search(words(text)) else 1
    return Unit(name or "mm", scale / parts, days=days)


def _stated(text: str, patterns: dict[str, str]) -> str | None:
    """The unit in the last brackets that hold one, or else in the text itself."""
    for part in [
        *reversed(re.findall(r"\(([^()]*)\)", text) or BRACKETS.findall(text)),
        BRACKETS.sub("", text),
    ]:
        for name, pattern in patterns.items():
            if says(part, pattern):
                return name
    return "inches" if "inches" in patterns and re.search(r'"\)?$', text) else None
