"""One reading of a file: what the user asked for, and what they must be told."""

from dataclasses import dataclass, field

Place = tuple[str, int]  # The sheet, which is empty for a text file, and the row.


@dataclass(frozen=True)
class Source:
    """A file, the columns named for it by keyword, and the remarks that make up the one warning."""

    path: str
    day_first: bool | None
    named: dict[str, str | None]
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.day_first not in (None, True, False):
            raise self.error(f"day_first must be True, False or None, not {self.day_first!r}.")
        for keyword, name in self.named.items():
            if not isinstance(name, str | None):
                raise self.error(f"{keyword} must be the name of a column, as text, not {name!r}.")

    def error(self, cause: str, place: Place | None = None) -> ValueError:
        return ValueError(f"{self.path}{', ' + row_name(place) if place else ''}: {cause}")


def row_name(place: Place) -> str:
    sheet, row = place
    return f"row {row} of sheet {sheet!r}" if sheet else f"row {row}"
