"""`fit_districts`: every place of one table, fitted in parallel."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Literal

import pandas as pd

from library.districts import country_report, counts
from library.districts.backtest import Origins
from library.districts.counts import When
from library.districts.fitting import DistrictFit, DistrictTask, FitOptions
from library.districts.model import district
from library.districts.setting import Priors
from library.readers.places import FileOrFrame, PlaceData, PlaceReader, WeatherColumn
from machines import Machine, share_work
from wiring import listing, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DistrictFits(Mapping[str, DistrictFit]):
    """The `DistrictFit` of each place, by name, in the order of the table. Print it for a summary.

    Attributes:
        failures: For each place that could not be fitted, the cause. Those places are not in the mapping.
    """

    def __init__(self, fits: Mapping[str, DistrictFit], failures: Mapping[str, str]) -> None:
        self._fits = dict(fits)
        self.failures = dict(failures)

    @property
    def table(self) -> pd.DataFrame:
        """`observed`, `predicted`, `low` and `high`, by `place` and `period`."""
        return pd.concat({place: fit.table for place, fit in self.items()}, names=["place"])

    @property
    def backtest(self) -> pd.DataFrame | None:
        """The scores of `DistrictFit.backtest` by `place`, `origin` and `method`, or None without one."""
        return country_report.joined_backtests(self)

    def plot(self, figure: Figure | None = None) -> Figure:
        """A grid with a panel for each place, in the order of the summary. A given figure is resized."""
        return country_report.plot_grid(self, figure)

    def __getitem__(self, place: str) -> DistrictFit:
        if place in self.failures:
            raise KeyError(f"{place!r} could not be fitted: {self.failures[place]}")
        if place not in self._fits:
            raise KeyError(f"there is no place {place!r}. {suggestion(str(place), list(self._fits))}")
        return self._fits[place]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return country_report.summary(self, self.failures)


def fit_districts(
    table: FileOrFrame,
    weather: FileOrFrame | None = None,
    *,
    population: float | Mapping[str, float] | pd.Series | None = None,
    since: When | None = None,
    until: When | None = None,
    ahead: int | None = None,
    reporting: float = 1.0,
    model: Callable[..., Machine] | Machine | None = None,
    free: Priors | None = None,
    test: bool = True,
    backtest: Origins | None = None,
    column: str | None = None,
    temperature: WeatherColumn = None,
    rainfall: WeatherColumn = None,
    day_first: bool | None = None,
    combine: Literal["sum", "count"] | None = None,
    max_gap: float = 60,
    executor: Executor | Literal["processes"] | None = None,
) -> DistrictFits:
    """Do `fit_district` for each place of a table.

    A place that cannot be read or fitted is listed in the result's `failures`, and the others go on. If no
    place can be fitted, `ValueError` is raised. The arguments from `since` to `backtest` are those of
    `fit_district`, and those from `column` to `max_gap` are those of `read_cases` and `read_weather`.

    Args:
        table: A CSV, TSV or xlsx file, or a DataFrame, with a row for each place and period. Population,
            rain and temperature are read from it if it has them.
        weather: Another file or DataFrame to read the weather from. If it has no places, it serves them all.
        population: One number for every place, or a number for each by name, in place of the table's. From
            the table, a place takes the last that is given for its fitted periods.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. By default there is a thread a core.
            "processes" starts a process a core, which is faster for many places. A script must then keep its
            work under `if __name__ == "__main__":`.
    """
    reader = PlaceReader(
        table,
        weather,
        column=column,
        weather_columns={"temperature": temperature, "rainfall": rainfall},
        needs_population=population is None,
        day_first=day_first,
        combine=combine,
        max_gap=max_gap,
    )
    if isinstance(backtest, Iterator):
        backtest = list(backtest)
    options = FitOptions(since, until, ahead, reporting, model or district, free, test, backtest)
    tasks: dict[str, DistrictTask] = {}
    failures: dict[str, str] = {}
    remarks: dict[str, list[str]] = {}
    for place in reader.places:
        try:
            data = reader.read(place)
            task = DistrictTask.checked(
                data.cases, data.weather, _people(place, data, population, options), options
            )
        except Exception as error:  # Whatever is wrong with one place's rows must not lose the others.
            failures[place] = _cause(error)
            continue
        tasks[place] = task
        skipped = [f"left out of the backtest: {reason}" for reason in task.untestable]
        remarks[place] = [*data.remarks, task.weather_warning, *skipped]
    _check_origins(tasks.values())

    results = share_work(_fit_or_cause, list(tasks.values()), executor=executor, bar="place")
    outcomes: dict[str, DistrictFit | str] = {**failures, **dict(zip(tasks, results, strict=True))}
    in_order = [(place, outcomes[place]) for place in reader.places]
    fits = {place: each for place, each in in_order if isinstance(each, DistrictFit)}
    failures = {place: each for place, each in in_order if isinstance(each, str)}
    if not fits:
        place, cause = next(iter(failures.items()))
        raise ValueError(f"no place could be fitted. For the first, {place!r}: {cause}")
    _warn(reader.remarks, remarks, len(reader.places))
    return DistrictFits(fits, failures)


def _people(
    place: str, data: PlaceData, given: float | Mapping[str, float] | pd.Series | None, options: FitOptions
) -> float:
    if data.population is not None:
        last = counts.chosen(data.cases, options.since, options.until).index[-1]
        until_then = data.population.loc[:last]
        return float(until_then.iloc[-1] if len(until_then) else data.population.iloc[0])
    if not isinstance(given, Mapping | pd.Series):
        return given or 0
    if place not in given:
        raise ValueError(f"population has no entry {place!r}.")
    return given[place]


def _check_origins(tasks: Iterable[DistrictTask]) -> None:
    """An origin that is too early for some places leaves them out. If all lack one, it is a mistake."""
    reasons = [task.untestable for task in tasks]
    if reasons and all(reasons):
        raise ValueError(reasons[0][0])


def _fit_or_cause(task: DistrictTask) -> DistrictFit | str:
    try:
        return task.run()
    except Exception as error:  # A user's model may raise anything.
        return _cause(error)


def _cause(error: Exception) -> str:
    """An error as one line."""
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError) else f"{type(error).__name__}: {text}"


def _warn(about_files: list[str], by_place: Mapping[str, list[str]], place_count: int) -> None:
    """Give each remark once, with the places to which it applies."""
    places: dict[str, list[str]] = {}
    for place, remarks in by_place.items():
        for remark in filter(None, dict.fromkeys(remarks)):
            places.setdefault(remark, []).append(place)
    for remark in dict.fromkeys(about_files):
        warnings.warn(remark, stacklevel=3)
    for remark, names in places.items():
        where = "every place" if len(names) == place_count else listing(names)
        warnings.warn(f"in {where}: {remark}", stacklevel=3)
