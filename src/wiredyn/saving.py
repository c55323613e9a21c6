"""Output files that appear whole or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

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


def as_text(name: str) -> str:
    """A heading that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
