"""The words that tables use for time, in English, French, Spanish, Portuguese, German and a few more."""

import re
import unicodedata
from functools import lru_cache

_MONTHS = [
    "january janvier enero janeiro januar janner gennaio januari январь",
    "february fevrier febrero fevereiro februar febbraio februari февраль",
    "march mars marzo marco marz maerz mrz maart mrt maret machi март",
    "april avril abril aprile aprili апрель",
    "may mai mayo maio maggio mei май",
    "june juin junio junho juni giugno июнь",
    "july juillet julio julho juli luglio julai июль",
    "august aout agosto augustus agustus agosti август",
    "september septembre septiembre setiembre setembro settembre septemba сентябрь",
    "october octobre octubre outubro oktober ottobre oktoba октябрь",
    "november novembre noviembre novembro novemba ноябрь",
    "december decembre diciembre dezembro dezember dicembre desember desemba декабрь",
]
PARTS = {
    "year": "year|yr|yyyy|yy|aaaa|annee|an|ano|anio|anno|(?:melde)?jahr|jaar|tahun|mwaka|год",
    "quarter": "quarter|qtr|trimestre|quartal",
    "month": "month ?of ?(?:the )?year|month|mo|mon|mm|mnth|mois|mes|mese|(?:melde)?monat|maand|bulan"
    "|mwezi|месяц",
    "week": "week ?of ?(?:the )?year|woy|(?:epi|iso|mmwr)?week|wk|ww|se|semaine|semana|settimana"
    "|(?:melde|kalender)?woche|kw|minggu|неделя",
    "yday": "doy|yday|jday|dayofyear|julian|day of(?: the)? year",
    "day": "day|dy|dd|da|jour|dia|giorno|tag|dag|hari|день",
    "hour": "hour|hr|hh|time|heure|hora|stunde|uhrzeit",
    "minute": "minute|minuto",
}
_WHOLE = (
    "dates?|datetime|timestamp|dt|period[eo]?|period(?:id|name|code)|fecha|data|datum|tanggal|tarehe|дата"
    "|zeit|yyyymm(?:dd)?|yyyyww|yearmonth|yearmoda|yearweek|ym"
)
YEAR = r"(?:1[89]|2[01])\d\d"
START = "start|starting|begin|beginning|commencing|from|debut|inicio"
END = "end|ending|ended|to|fin|fim|ende"
REPORTED = r"report(?:ing)?|notifica\w*"
_FILLER = (
    "of|the|de|da|do|du|del|la|no|num|number|name|id|code|iso|epi\\w*|mmwr|calendar|local|utc|gmt|decimal"
    f"|{REPORTED}"
)
TIME = "|".join([*PARTS.values(), _WHOLE])
TOTAL = (
    "(?:sub|grand)?totals?|totale?s?|totaux|sum|somme|summe|suma|soma|gesamt\\w*|insgesamt|jumlah|итого|all"
    "|overall|annual|ann|mean|average|avg|median|moyenne|promedio|media|mittel\\w*|min(?:imum)?|max(?:imum)?"
)
WEEKDAYS = (
    "(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?"
    "|lundi|mardi|mercredi|jeudi|vendredi|samedi|dimanche|lunes|martes|miercoles|jueves|viernes|sabado|domingo"
    "|segunda|terca|quarta|quinta|sexta|feira"
    "|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch|mo|di|mi|do|fr|sa|so"
)
# A column that repeats another from an earlier or later period, as tables made for regression have.
_LAGGED = r"lag(?:s|ged)?(?:\d+[dwm]?)?|lead\d+|prev|previous|last (?:week|month|year)|shift(?:ed)?\d*"
BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """A name as plain words, without case, accents or punctuation: 'TempéMax_2m' is 'tempe max 2m'."""
    plain = text
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.replace("º", "°"))
        plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


def says(text: str, pattern: str) -> bool:
    """Whether the text holds, as whole words, one of a pattern's alternatives."""
    return re.search(rf"\b(?:{pattern})\b", words(text)) is not None


def bare(name: str) -> str:
    """A name's words without its brackets, which hold units and the like."""
    return words(BRACKETS.sub(" ", name))


def is_lagged(name: str) -> bool:
    return says(name, _LAGGED)


def names_time(name: str, pattern: str = TIME) -> bool:
    """Whether a column's name is about time and nothing else: 'Week no.' is, 'Cases a week' is not."""
    rest = re.sub(rf"\b(?:{pattern}|{_FILLER}|{START}|{END})\b", "", bare(name))
    return not rest.strip() and says(bare(name), pattern)


def _month_numbers() -> dict[str, int]:
    found: dict[str, set[int]] = {}
    for number, names in enumerate(_MONTHS, 1):
        for name in words(names).split():
            for length in range(3, len(name) + 1):
                found.setdefault(name[:length], set()).add(number)
    return {start: min(numbers) for start, numbers in found.items() if len(numbers) == 1}


MONTHS = _month_numbers()
_MONTH_NAMES = set(words(" ".join(_MONTHS)).split())


def is_month(cell: str) -> bool:
    """Whether a word on its own is a month or its usual short form. 'Fever' only begins like 'fevereiro'."""
    name = words(cell)
    return name in MONTHS and (len(name) <= 4 or name in _MONTH_NAMES)
