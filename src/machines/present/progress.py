"""A progress bar that appears only if the work takes a while."""

from typing import Any


def progress(total: int, unit: str) -> Any:
    from tqdm import tqdm

    return tqdm(total=total, unit=unit, delay=2, leave=False)
