"""`wiredyn fit`: from the files of a district, or of a country, to a forecast."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal, TypedDict, Unpack

import library
import machines
from wiredyn.command.hubverse import write_quantiles
from wiredyn.command.loading import model_to_fit
from wiredyn.output_files import output_file, write_csv

# The readers' advice is in Python. Each pair turns some of it into the command's own words.
_FLAGS = [
    (r" \(A DataFrame that .*\)$", ""),
    (r"\bday_first=True\b", "--day-first"),
    (r"\bday_first=False\b", "--no-day-first"),
    (r"\b(temperature|rainfall)=False\b", r"--\1 none"),
    (r"\b(column|temperature|rainfall|combine|max_gap)=(?=[\w'\"])", r"--\1 "),
    (r"\b(column|temperature|rainfall|combine|max_gap|population)=", r"--\1"),
    (r"(--)?\bmax_gap\b", "--max-gap"),
]


class ReadingOptions(TypedDict):
    """The options that say how the files are read, as the readers take them."""

    column: str | None
    temperature: str | Literal[False] | None
    rainfall: str | Literal[False] | None
    day_first: bool | None
    combine: Literal["sum", "count"] | None
    max_gap: float


class FittingOptions(TypedDict):
    """The options that go to `fit_district` or `fit_districts` as they are."""

    since: str | None
    until: str | None
    ahead: int | None
    reporting: float
    backtest: int | list[str] | None


def fit(
    *,
    cases: Path,
    weather: Path | None,
    population: float | None,
    each_place: bool,
    model: str | None,
    csv: Path | None,
    plot: Path | None,
    save: Path | None,
    hubverse: Path | None,
    column: str | None,
    temperature: str | None,
    rainfall: str | None,
    day_first: bool | None,
    combine: Literal["sum", "count"] | None,
    max_gap: float,
    **fitting: Unpack[FittingOptions],
) -> None:
    _check_files(inputs=[cases, weather], outputs=[csv, plot, save], hubverse=hubverse)
    if each_place and save:
        raise ValueError("--save writes one model. Leave out --each-place, and name the place with --column.")
    if not (weather or each_place) and (temperature or rainfall):
        raise ValueError("--temperature and --rainfall name columns of the file that --weather gives.")
    reading = ReadingOptions(
        column=column,
        temperature=False if temperature == "none" else temperature,
        rainfall=False if rainfall == "none" else rainfall,
        day_first=day_first,
        combine=combine,
        max_gap=max_gap,
    )
    with ExitStack() as stack:
        stack.enter_context(_warnings_held())
        # The files are opened first, so that a bad path is refused before the fit and not after it.
        table, saved, hub = (
            path and stack.enter_context(output_file(path)) for path in (csv, save, hubverse)
        )
        picture = plot and stack.enter_context(output_file(plot, is_picture=True))
        fitted: library.DistrictFit | library.DistrictFits
        if each_place or population is None:
            fitted = _fit_each_place(cases, weather, population, model, reading, fitting)
        else:
            fitted = _fit_one_place(cases, weather, population, model, reading, fitting)
        if table:
            write_csv(fitted.table, table)
        if picture:
            _plot(fitted, picture)
        if hub:
            write_quantiles(fitted if isinstance(fitted, Mapping) else {column or cases.stem: fitted}, hub)
        if saved and isinstance(fitted, library.DistrictFit):
            measures = (library.interventions.bed_nets, library.interventions.indoor_spraying)
            idle = [] if model else [measure(coverage=0) for measure in measures]
            machines.save(fitted.with_interventions(idle), saved)
    print(fitted)
    if save and not model:
        print(f"\nDay 0 of {save} is the first day after the fitted periods. To try nets or spraying:")
        print(f"  wiredyn explore {save}")


def _check_files(inputs: list[Path | None], outputs: list[Path | None], hubverse: Path | None) -> None:
    read = {path.resolve() for path in inputs if path}
    written = [path.resolve() for path in outputs if path]
    if len(set(written)) < len(written) or read & set(written):
        raise ValueError("each of --csv, --plot and --save needs a file of its own, which is not an input.")
    if hubverse and hubverse.resolve() in {*read, *written}:
        raise ValueError("--hubverse needs a file of its own, which is not an input.")
    for path in filter(None, inputs):
        if not path.expanduser().is_file():
            raise ValueError(f"there is no file {path}.")


def _fit_one_place(
    cases: Path,
    weather: Path | None,
    population: float,
    model: str | None,
    reading: ReadingOptions,
    fitting: FittingOptions,
) -> library.DistrictFit:
    with _errors_with_flags():
        counts = library.read_cases(
            cases, reading["column"], reading["day_first"], combine=reading["combine"]
        )
        record = weather and library.read_weather(
            weather, reading["temperature"], reading["rainfall"], reading["day_first"], reading["max_gap"]
        )
    made, free = model_to_fit(model) if model else (None, None)
    return library.fit_district(counts, record, population=population, model=made, free=free, **fitting)


def _fit_each_place(
    cases: Path,
    weather: Path | None,
    population: float | None,
    model: str | None,
    reading: ReadingOptions,
    fitting: FittingOptions,
) -> library.DistrictFits:
    made, free = model_to_fit(model) if model else (None, None)
    # Other processes cannot import what a user's file defines.
    executor: Literal["processes"] | None = None if model else "processes"
    with _errors_with_flags():
        fits = library.fit_districts(
            cases,
            weather,
            population=population,
            model=made,
            free=free,
            executor=executor,
            **reading,
            **fitting,
        )
    fits.failures = {place: _with_flags(cause) for place, cause in fits.failures.items()}
    return fits


@contextmanager
def _errors_with_flags() -> Iterator[None]:
    try:
        yield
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


def _plot(fitted: library.DistrictFit | library.DistrictFits, path: Path) -> None:
    from matplotlib.figure import Figure

    if isinstance(fitted, library.DistrictFits):
        fitted.plot(Figure()).savefig(path, dpi=100)
        return
    figure = Figure(figsize=(9, 4), layout="constrained")
    fitted.plot(figure.subplots())
    figure.savefig(path, dpi=150)
