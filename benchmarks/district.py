"""Monthly forecasts against seasonal ARIMA, ETS and the monthly means: the table of docs/district.md.

    python -m benchmarks.district cases.csv weather.csv --population 5e6
    python -m benchmarks.district country.csv --each-place --sample 24

The files are yours to supply. With --each-place, the file has the columns that CHAP uses. Each whole year is
forecast from the years before it. The status is 1 if the model loses to the monthly means, or if its
prediction intervals hold under 85% of the counts.
"""

import argparse
import os
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

import wiredyn

LEAST_WITHIN = 0.85
# Seasonal ARIMA spends a year on differencing, and needs two more.
FEWEST_YEARS = 3
# In a year with fewer cases, a ratio of two errors is mostly noise.
FEWEST_CASES = 12
METHODS = ["model", "monthly means", "SARIMA", "ETS"]


class Trial(NamedTuple):
    """One year of one place, with what is known before it."""

    title: str
    past: pd.Series
    ahead: pd.Series
    weather: pd.DataFrame | None
    population: float


def trials(place, cases, weather, population, most_years):
    """One for each year that has all its counts, as have the years before it that are fitted."""
    if cases.index.freqstr != "M":
        sys.exit("The counts must be monthly.")
    years = cases.index.year
    for year in years.unique():
        past = cases[(years >= year - most_years) & (years < year)]
        ahead = cases[years == year]
        is_whole = ahead.count() == 12 and past.count() == len(past) >= 12 * FEWEST_YEARS
        if is_whole and ahead.sum() >= FEWEST_CASES:
            yield Trial(f"{place} {year}".strip(), past, ahead, weather, population)


def trials_of_each_place(path, population, most_years):
    for place, rows in pd.read_csv(path).groupby("location", sort=False):
        has = {"temperature": rows["mean_temperature"].count(), "rainfall": rows["rainfall"].count()}
        absent = {name: False for name, count in has.items() if not count}
        weather = wiredyn.read_weather(rows, **absent) if len(absent) < 2 else None
        people = population or rows["population"].max()
        yield from trials(place, wiredyn.read_cases(rows), weather, people, most_years)


def peers(past):
    """The next year by the monthly means, and by SARIMA(1,0,0)(0,1,1)₁₂ and ETS(A,N,A) on log(1 + cases)."""
    logs = np.log1p(past.to_numpy())
    with warnings.catch_warnings(action="ignore"):
        sarima = SARIMAX(logs, order=(1, 0, 0), seasonal_order=(0, 1, 1, 12)).fit(disp=False)
        ets = ETSModel(logs, seasonal="add", seasonal_periods=12).fit(disp=False)
    return {
        "monthly means": past.groupby(past.index.month).mean().to_numpy(),
        "SARIMA": np.expm1(sarima.forecast(12)),
        "ETS": np.expm1(ets.forecast(12)),
    }


def scored(trial):
    """The errors are worked out here and not read from the fit, so that its report cannot flatter it."""
    began = time.process_time()
    fitted = wiredyn.fit_district(trial.past, trial.weather, population=trial.population, test=False)
    seconds = time.process_time() - began
    table = fitted.table.loc[trial.ahead.index]
    forecasts = {"model": table["predicted"], **peers(trial.past)}
    return {
        "cases": trial.ahead.sum(),
        **{method: np.mean(abs(forecast - trial.ahead)) for method, forecast in forecasts.items()},
        "within": trial.ahead.between(table["low"], table["high"]).mean(),
        "seconds": seconds,
    }


def line(title, row):
    errors = " | ".join(f"{row[method]:,.1f}" for method in METHODS)
    return f"| {title} | {row['cases']:,.0f} | {errors} | {row['within']:.0%} | {row['seconds']:.1f} |"


def chosen_trials():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases")
    parser.add_argument("weather", nargs="?")
    parser.add_argument("--population", type=float)
    parser.add_argument("--each-place", action="store_true")
    parser.add_argument("--years", type=int, default=6, help="the most years that a fit sees (default: 6)")
    parser.add_argument("--sample", type=int, help="make only so many forecasts, the same ones each time")
    for name in ("column", "temperature", "rainfall"):
        parser.add_argument(f"--{name}", help="as for the readers")
    args = parser.parse_args()
    if args.each_place:
        found = list(trials_of_each_place(args.cases, args.population, args.years))
    elif args.population is None:
        parser.error("give --population, or --each-place")
    else:
        cases = wiredyn.read_cases(args.cases, args.column)
        weather = args.weather and wiredyn.read_weather(args.weather, args.temperature, args.rainfall)
        found = list(trials("", cases, weather, args.population, args.years))
    return [found[i] for i in sorted(np.random.default_rng(0).permutation(len(found))[: args.sample])]


def main():
    chosen = chosen_trials()
    if not chosen:
        sys.exit(f"No whole year has {FEWEST_YEARS} whole years before it.")
    print(f"| year | cases | {' | '.join(METHODS)} | within the band | CPU seconds |")
    print("|---" * (len(METHODS) + 4) + "|")
    rows = []
    for trial in chosen:
        rows.append(scored(trial))
        print(line(trial.title, rows[-1]), flush=True)
    table = pd.DataFrame(rows)
    mean = table.mean()
    print(line("mean", mean))
    print("\nThe geometric mean of the model's error over that of:")
    for method in METHODS[1:]:
        print(f"  {method}: {np.exp(np.log(table['model'] / table[method]).mean()):.2f}")
    sys.exit(not (mean["model"] < mean["monthly means"] and mean["within"] >= LEAST_WITHIN))


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    main()
