"""One reading of a file: what the user asked for, and what they must be told."""

import os
from dataclasses import dataclass, field

import pandas as pd

Place = tuple[str, int]  # The sheet, which is empty for a text file, and the row.

_LAST_RESORT = "(A DataFrame that you have tidied can be passed in place of the path.)"


@dataclass(frozen=True)
class Source:
    """One request to read a table.

    Attributes:
        path: The file, or what messages call the DataFrame.
        frame: The DataFrame, if one was given in place of a file.
        day_first, combine: The reader's arguments of those names.
        named: For each of the keywords `column`, `temperature` and `rainfall` in use, what the user gave.
        remarks: Sentences about what was filled, assumed or left out. They become one warning.
    """

    path: str
    frame: pd.DataFrame | None
    day_first: bool | None
    named: dict[str, str | None]
    combine: str | None = None
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.day_first not in (None, True, False):
            raise ValueError(f"{self.path}: day_first must be True, False or None, not {self.day_first!r}.")
        if self.combine not in (None, "sum", "count"):
            raise ValueError(f"{self.path}: combine must be 'sum', 'count' or None, not {self.combine!r}.")
        for keyword, name in self.named.items():
            if not isinstance(name, str | None):
                raise ValueError(
                    f"{self.path}: {keyword} must be the name of a column, as text, not {name!r}."
                )

    def error(self, cause: str, place: Place | None = None) -> ValueError:
        where = f"{self.path}, {row_name(place)}" if place else self.path
        return ValueError(f"{where}: {cause} {_LAST_RESORT}" if self.frame is None else f"{where}: {cause}")


def row_name(place: Place) -> str:
    sheet, row = place
    return f"row {row} of sheet {sheet!r}" if sheet else f"row {row}"


def origin_of(given: str | os.PathLike[str] | pd.DataFrame | pd.Series) -> tuple[str, pd.DataFrame | None]:
    """What messages call the input, and the table itself if it is no file."""
    if isinstance(given, pd.Series):
        return "the Series", given.to_frame("value" if given.name is None else given.name)
    if isinstance(given, pd.DataFrame):
        return "the DataFrame", given
    return os.fspath(given), None
