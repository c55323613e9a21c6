"""The files that the command and the explorer write. Each appears whole or not at all."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from wiring import draft_of

if TYPE_CHECKING:
    import pandas

_PICTURES = (".svg", ".png", ".pdf")
# Without this mark at its start, Excel reads a CSV file in the computer's legacy encoding.
_BYTE_ORDER_MARK = "\ufeff"


@contextmanager
def output_file(path: Path, is_picture: bool = False) -> Iterator[Path]:
    """A draft that takes the place of `path` if the block succeeds. A bad path is refused at once."""
    if is_picture and path.suffix.lower() not in _PICTURES:
        raise ValueError(f"cannot write {path}: a picture's name must end in {', '.join(_PICTURES)}.")
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device, not a file.")
    with ExitStack() as stack:
        try:
            draft = stack.enter_context(draft_of(path))
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror} ({path.resolve().parent}).") from None
        yield draft
        try:
            stack.close()
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror}.") from None


def check_distinct(csv: Path | None, plot: Path | None) -> None:
    """Refuse one file for both the table and the plot."""
    if csv and plot and csv.resolve() == plot.resolve():
        raise ValueError(f"--csv and --plot are both {csv}. Give each its own file.")


def write_csv(table: pandas.DataFrame, path: Path) -> None:
    """Write the index and the columns. Names, in the headings or in the index, stay text in a spreadsheet."""
    header = csv_header(map(str, (*table.index.names, *table.columns)))
    names = [
        each for k in range(table.index.nlevels) for each in table.index.unique(k) if isinstance(each, str)
    ]
    if not all(map(str.isascii, names)):
        header = _BYTE_ORDER_MARK + header.removeprefix(_BYTE_ORDER_MARK)
    if names:
        table = table.rename(index={name: as_text(name) for name in names})
    # pandas too quotes only the line breaks that end its own rows.
    line_end = "\r\n" if any("\r" in name for name in names) else "\n"
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(header.removesuffix("\r\n") + line_end)
        table.to_csv(file, header=False, lineterminator=line_end)


def csv_header(names: Iterable[str]) -> str:
    """The first row of a CSV file, ending in CR LF, in a form that a spreadsheet reads as these names."""
    row = io.StringIO()
    # Python quotes only the line breaks that end its own rows, so those must have both kinds.
    csv.writer(row, lineterminator="\r\n").writerow(map(as_text, names))
    return marked_for_excel(row.getvalue())


def marked_for_excel(text: str) -> str:
    """The start of a CSV file, with one byte-order mark if it holds anything but ASCII."""
    return text if text.isascii() else _BYTE_ORDER_MARK + text.removeprefix(_BYTE_ORDER_MARK)


def as_text(name: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
