"""Output files that appear whole or not at all."""

from __future__ import annotations

import csv
import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas

_PICTURES = (".svg", ".png", ".pdf")


@contextmanager
def draft_of(path: Path, is_picture: bool = False) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only if the block succeeds."""
    if is_picture and path.suffix.lower() not in _PICTURES:
        raise ValueError(f"cannot write {path}: a picture's name must end in {', '.join(_PICTURES)}.")
    target = path.resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device, not a file.")
    try:
        # Beside the target, because only a move within one disk is a single step.
        folder = TemporaryDirectory(dir=target.parent, prefix=".wiredyn")
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror} ({target.parent}).") from None
    with folder:
        draft = Path(folder.name, path.name)
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def write_csv(table: pandas.DataFrame, path: Path) -> None:
    """The index and the columns, under headings that stay one row of text whatever is in the names."""
    header = io.StringIO()
    # Python quotes only the line breaks that end its own rows, so those must have both kinds.
    csv.writer(header, lineterminator="\r\n").writerow(as_text(str(x)) for x in (*table.index.names, *table))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(header.getvalue().removesuffix("\r\n") + "\n")
        table.to_csv(file, header=False, lineterminator="\n")


def as_text(name: str) -> str:
    """A heading that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
