"""`wiredyn fit`: from a district's files to a forecast."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import library
import machines
from wiredyn.command.loading import model_to_fit
from wiredyn.output_files import output_file, write_csv

# The readers' advice is in Python. Each pair turns some of it into the command's own words.
_FLAGS = [
    (r" \(A DataFrame that .*\)$", ""),
    (r"\bday_first=True\b", "--day-first"),
    (r"\bday_first=False\b", "--no-day-first"),
    (r"\b(temperature|rainfall)=False\b", r"--\1 none"),
    (r"\b(column|temperature|rainfall|combine|max_gap)=(?=[\w'\"])", r"--\1 "),
    (r"\b(column|temperature|rainfall|combine|max_gap)=", r"--\1"),
    (r"(--)?\bmax_gap\b", "--max-gap"),
]


def fit(
    cases: Path,
    weather: Path | None,
    model: str | None,
    csv: Path | None,
    plot: Path | None,
    save: Path | None,
    **options: Any,
) -> None:
    written = [path.resolve() for path in (csv, plot, save) if path]
    if len(set(written)) < len(written) or {cases.resolve(), weather and weather.resolve()} & set(written):
        raise ValueError("each of --csv, --plot and --save needs a file of its own, which is not an input.")
    with ExitStack() as stack:
        stack.enter_context(_warnings_held())
        table, saved = (path and stack.enter_context(output_file(path)) for path in (csv, save))
        picture = plot and stack.enter_context(output_file(plot, is_picture=True))
        counts, record = _read(cases, weather, options)
        made, free = model_to_fit(model) if model else (None, None)
        fitted = library.fit_district(counts, record, model=made, free=free, **options)
        if table:
            write_csv(fitted.table, table)
        if picture:
            _plot(fitted, picture)
        if saved:
            measures = (library.interventions.bed_nets, library.interventions.indoor_spraying)
            idle = [] if model else [measure(coverage=0) for measure in measures]
            machines.save(fitted.with_interventions(idle), saved)
    print(fitted)
    if save and not model:
        print(f"\nDay 0 of {save} is the first day after the fitted periods. To try nets or spraying:")
        print(f"  wiredyn explore {save} --slider bed_nets.coverage --slider indoor_spraying.coverage")


def _read(cases: Path, weather: Path | None, options: dict[str, Any]) -> tuple[Any, Any]:
    """The two files. Their keywords are taken out of the options."""
    day_first, max_gap = options.pop("day_first"), options.pop("max_gap")
    columns = {name: options.pop(name) for name in ("temperature", "rainfall")}
    if not weather and any(columns.values()):
        raise ValueError("--temperature and --rainfall name columns of the file that --weather gives.")
    for path in filter(None, (cases, weather)):
        if not path.expanduser().is_file():
            raise ValueError(f"there is no file {path}.")
    columns = {name: False if column == "none" else column for name, column in columns.items()}
    try:
        counts = library.read_cases(cases, options.pop("column"), day_first, combine=options.pop("combine"))
        return counts, weather and library.read_weather(
            weather, **columns, day_first=day_first, max_gap=max_gap
        )
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from None


def _with_flags(text: str) -> str:
    for keyword, flag in _FLAGS:
        text = re.sub(keyword, flag, text)
    return text


@contextmanager
def _warnings_held() -> Iterator[None]:
    """Warnings wait for success, so that a refusal stays one line."""
    with warnings.catch_warnings(record=True) as heard:
        yield
    for text in dict.fromkeys(str(each.message) for each in heard):
        warnings.warn(_with_flags(text), stacklevel=1)


def _plot(fitted: "library.DistrictFit", path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    fitted.plot(figure.subplots())
    figure.savefig(path, dpi=150)
