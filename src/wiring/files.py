"""Writing a file so that a failure leaves it as it was."""

import os
import shutil
from pathlib import Path
from uuid import uuid4


def replace_file(file: Path, content: bytes) -> None:
    real = file.resolve()
    draft = real.with_name(f".{uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if real.is_file():
            shutil.copymode(real, draft)
        os.replace(draft, real)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(file)) from None
    finally:
        draft.unlink(missing_ok=True)
