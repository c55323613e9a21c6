"""From a text file, a workbook or a DataFrame to numbered rows of trimmed text."""

import codecs
import csv
import io
import re
import sys
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .blocks import Row, blocks
from .source import Source
from .spellings import SPREADSHEET_EPOCH, looks_dated
from .vocabulary import names_time

LARGEST = 200_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
    b"CDF\x01": "NetCDF",
    b"\x89HDF": "NetCDF or HDF",
    b"PAR1": "Parquet",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp1253", "cp1254", "cp1256", "gb18030"]
_TELLING_WORDS = ["°c", "°f", "année", "año", "mês", "févr", "août", "märz", "températ", "дата", "месяц"]
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')
_PLAIN_PERIOD = re.compile(r"h|min|D|W-\w+|M|[QYA]-DEC")
_WAY_OUT = "Save the table as CSV or xlsx."


class Sheet(NamedTuple):
    """The rows of a text file or of one worksheet.

    Attributes:
        name: The worksheet's name, or "".
        separator: The character at which lines were cut into cells, or "" if they came as cells.
        rows: Its rows.
        epoch: The day from which the workbook numbers its dates.
    """

    name: str
    separator: str
    rows: list[Row]
    epoch: datetime = SPREADSHEET_EPOCH


def read_sheets(source: Source) -> list[Sheet]:
    """A file's content decides its format, not its name."""
    if source.frame is not None:
        return [Sheet("", "", _frame_rows(source, source.frame))]
    path = Path(source.path).expanduser()
    if (size := path.stat().st_size) > LARGEST:
        raise source.error(
            f"the file has {size / 1e6:,.0f} MB, and the limit is 200 MB. Keep only the place and the "
            "columns that you need."
        )
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return [
            Sheet(sheet.name, *_unpack(source, "", sheet.rows), sheet.epoch)
            for sheet in _workbook(source, data)
        ]
    return [Sheet("", *_unpack(source, *_split(source, _composed(_decode(source, data)))))]


def _frame_rows(source: Source, frame: pd.DataFrame) -> list[Row]:
    """The names, then the rows from 1. An index counts as a column unless it only numbers them."""
    names = [" ".join(map(_text, name if isinstance(name, tuple) else [name])) for name in frame.columns]
    units = frame.attrs.get("units")
    if isinstance(units, dict):
        names = [f"{name} ({units[name]})" if name in units else name for name in names]
    columns = [frame.iloc[:, i] for i in range(len(names))]
    for level in map(frame.index.get_level_values, reversed(range(frame.index.nlevels))):
        if name := _name_of_index(level, names):
            names.insert(0, name)
            columns.insert(0, level.to_series())
    for column in columns:
        if isinstance(column.dtype, pd.PeriodDtype) and not _PLAIN_PERIOD.fullmatch(column.array.freqstr):
            raise source.error(
                f"periods of the kind {column.array.freqstr} are not read. Give days or months."
            )
    cells = [["" if absent else _text(v) for v, absent in zip(c, c.isna(), strict=True)] for c in columns]
    return [(0, tuple(names)), *enumerate(zip(*cells, strict=True), 1)]


def _name_of_index(level: pd.Index, columns: list[str]) -> str:
    """What to call one level of an index as a column, or "" if it only numbers the rows."""
    dated = len(level) > 0 and looks_dated(_text(level[0]))
    is_only_date = dated and not any(map(names_time, columns))
    if level.name is None and level.dtype.kind in "iu" and not is_only_date:
        return ""
    unnamed = "series" if not dated else "year" if len(_text(level[0])) == 4 else "date"
    return _text(level.name) or unnamed


def _decode(source: Source, data: bytes) -> str:
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise source.error(f"the file is {kind}. {_WAY_OUT}")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    even, odd = data[:1000:2].count(0), data[1:1000:2].count(0)
    if encoding == "utf-8-sig" and abs(even - odd) > len(data[:1000]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Code pages agree on digits, so a wrong one can garble a name but never a value.
        telling = _TELLING_WORDS + [name.lower() for name in source.named.values() if name]
        heads = {page: data[:20_000].decode(page, "replace").lower() for page in _CODE_PAGES}
        page = max(heads, key=lambda page: sum(word in heads[page] for word in telling))
        text = data.decode(page, "replace")
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "").replace("．", ".")
    if not text.strip():
        raise source.error("the file is empty. Save or download it again.")
    if "\0" in text or re.match(r'\s*(<[!?]|<html|<table|\[?\s*\{\s*")', text, re.IGNORECASE):
        raise source.error(f"the file is not a table of text, but binary, HTML, XML or JSON. {_WAY_OUT}")
    return text


def _split(source: Source, text: str) -> tuple[str, list[Row]]:
    """Cut text into cells, at the separator that gives most rows of dated data in the first 200 lines."""
    head = list(islice(io.StringIO(text[:500_000], newline=None), 200))
    scores: dict[str, int] = {}
    for separator in filter("".join(head).count, "\t;|, "):
        if 2 * max(scores.values(), default=0) > len(head):
            break
        try:
            found = blocks(list(_rows(source, head, separator)))
            scores[separator] = sum(
                len(cells) > 1 for block in found if block.size for _, cells in block.rows
            )
        except ValueError:
            scores[separator] = 0
    # Commas and spaces also occur inside cells, so the rarer separators win unless they do far worse.
    best = max(scores.values(), default=0)
    if best:
        separator = next(mark for mark, score in scores.items() if score > best / 3)
    else:
        separator = max(",;\t", key="".join(head).count)
    rows = list(_rows(source, io.StringIO(text, newline=None), separator))
    # With commas, one cell too many could also be a number that they split.
    if separator != "," and _has_row_names(rows):
        rows = [rows[0], *((number, cells[1:]) for number, cells in rows[1:])]
    return separator, rows


def _has_row_names(rows: list[Row]) -> bool:
    """Whether each row begins with a number that the header skips, as R's write.table saves it."""
    body = [cells for _, cells in rows[1:] if cells]
    if not all(len(cells) == len(rows[0][1]) + 1 and cells[0].isdecimal() for cells in body):
        return False
    names = {cells[0] for cells in body}
    return len(names) == len(body) and any(c[-1] for c in body) and not all(map(looks_dated, names))


def _rows(source: Source, lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" #\n") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    unclosed = "a quotation mark opens here and swallows the rows below. Close it or remove it."
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number:
                inner = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
                if any(len(parts) > 1 and any(map(looks_dated, parts)) for parts in inner):
                    raise source.error(unclosed, ("", number))
            trimmed = map(str.strip, cells)
            # Values repeat, so sharing them saves most of a long file's memory. It costs a short one time.
            yield number, tuple(trimmed if number < 50_000 else map(sys.intern, trimmed))
            number = reader.line_num + 1
    except csv.Error:
        raise source.error(f"a cell is too long. Perhaps {unclosed}", ("", number)) from None


def _unpack(source: Source, separator: str, rows: list[Row]) -> tuple[str, list[Row]]:
    """Split again if whole lines sit in the first column, as when Excel opens another locale's CSV."""
    if any(any(cells[1:]) for _, cells in rows):
        return separator, rows
    return _split(source, "\n".join("".join(cells) for _, cells in rows))


def _workbook(source: Source, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= 10 * LARGEST:
            parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))
            if any(_UNCALCULATED.search(archive.read(name)) for name in parts):
                source.remarks.append(
                    "Formulas with no saved result were read as blank. Open the workbook and save it again."
                )
            with warnings.catch_warnings():
                # openpyxl warns of the styles and extensions that it drops.
                warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                for sheet in sheets:
                    sheet.reset_dimensions()  # Some programs record a wrong size.
                return [
                    Sheet(
                        sheet.title,
                        "",
                        [(n, tuple(map(_text, row))) for n, row in enumerate(sheet.values, 1)],
                        book.epoch,
                    )
                    for sheet in sheets
                ]
    except Exception as error:  # A damaged workbook fails in zip, zlib, XML or openpyxl, each in its own way.
        raise source.error(f"the file is damaged, or is an archive but not xlsx. {_WAY_OUT}") from error
    raise source.error(
        f"the workbook unpacks to {unpacked / 1e6:,.0f} MB. Keep only the sheet that you need."
    )


def _text(value: object) -> str:
    if isinstance(value, float):
        text = f"{value:.15g}"
        # A fourth decimal keeps a true 1.234 from being taken for thousands.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if value is None else sys.intern(_composed(str(value).strip()))


def _composed(text: str) -> str:
    """A letter and its accent may be saved as one character or as two, and must be the same name."""
    return unicodedata.normalize("NFC", text)
