"""Writing a file so that a failure leaves it as it was."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4


@contextmanager
def draft_of(file: Path) -> Iterator[Path]:
    """An empty file to write to, which takes the place of `file` only if the block succeeds.

    The draft has the same suffix and lies in the same folder. So the move is a single step, and on Windows
    the result has that folder's permissions.
    """
    target = file.resolve()
    draft = target.with_name(f".{uuid4().hex}{file.suffix}")
    with _errors_naming(file):
        draft.touch()
    try:
        yield draft
        with _errors_naming(file):
            _move_into_place(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def replace_file(file: Path, content: bytes) -> None:
    """Write the whole of `content` to `file`, or else leave the file as it was."""
    with draft_of(file) as draft, _errors_naming(file):
        draft.write_bytes(content)


def _move_into_place(draft: Path, target: Path) -> None:
    mode = draft.stat().st_mode
    if target.is_file():
        shutil.copymode(target, draft)
    try:
        os.replace(draft, target)
    except PermissionError as error:
        # Windows neither replaces a file that a program holds open, nor deletes a read-only draft.
        draft.chmod(mode)
        advice = "If the file is open in another program, such as Excel, close it and try again"
        raise PermissionError(error.errno, f"{error.strerror}. {advice}") from None


@contextmanager
def _errors_naming(file: Path) -> Iterator[None]:
    """The user knows the file's name, and not the draft's."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(file)) from None
