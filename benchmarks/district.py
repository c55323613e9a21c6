"""Forecasts of each year from the years before it, against the monthly means: the table of docs/district.md.

    python -m benchmarks.district cases.csv weather.csv --population 5e6

The files are yours to supply. It exits with status 1 if the model loses, or its band holds under 85%.
"""

import argparse
import os
import sys
import time

import numpy as np
import pandas as pd

import wiredyn

LEAST_WITHIN = 0.85


def forecasts(cases, weather, population, years):
    """A row for each year that has counts in all its periods, and `years` whole years of data before it."""
    middles = cases.index.start_time + (cases.index.end_time - cases.index.start_time) / 2
    sizes = cases.groupby(middles.year).size()
    whole = sizes.index[sizes >= 0.98 * sizes.max()]  # A year has 52 or 53 weeks.
    for year in whole:
        past, ahead = (
            cases[(middles.year >= year - years) & (middles.year < year)],
            cases[middles.year == year],
        )
        if year - years not in whole or ahead.isna().any():
            continue
        began = time.process_time()
        fitted = wiredyn.fit_district(past, weather, population=population, ahead=len(ahead), test=False)
        seconds, table = time.process_time() - began, fitted.table.loc[ahead.index]
        # Worked out here and not read from the fit, so that a fault in its report cannot flatter it.
        months = pd.Series(middles.month, cases.index)
        means = past.groupby(months[past.index]).mean()[months[ahead.index]].to_numpy()
        halfway = (1 + past.iloc[-len(ahead) :].mean() / past.mean()) / 2
        yield {
            "year": year,
            "cases": ahead.sum(),
            "model": np.mean(abs(table["predicted"] - ahead)),
            "means": np.mean(abs(means - ahead)),
            "scaled": np.mean(abs(halfway * means - ahead)),
            "within": ahead.between(table["low"], table["high"]).mean(),
            "seconds": seconds,
        }


def line(title, row):
    errors = " | ".join(f"{row[name]:,.1f}" for name in ("model", "means", "scaled"))
    return f"| {title} | {row['cases']:,.0f} | {errors} | {row['within']:.0%} | {row['seconds']:.1f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases")
    parser.add_argument("weather", nargs="?")
    parser.add_argument("--population", type=float, required=True)
    parser.add_argument("--years", type=int, default=6, help="how many years each fit sees (default: 6)")
    for name in ("column", "temperature", "rainfall"):
        parser.add_argument(f"--{name}", help="as for the readers")
    args = parser.parse_args()
    cases = wiredyn.read_cases(args.cases, args.column)
    weather = args.weather and wiredyn.read_weather(args.weather, args.temperature, args.rainfall)
    print("| year | cases | model | monthly means | scaled means | within the band | CPU seconds |")
    print("|---" * 7 + "|")
    rows = []
    for row in forecasts(cases, weather, args.population, args.years):
        rows.append(row)
        print(line(row["year"], row), flush=True)
    if not rows:
        sys.exit(f"No whole year has {args.years} whole years before it.")
    mean = pd.DataFrame(rows).mean()
    print(line("mean", mean))
    sys.exit(not (mean["model"] < mean["means"] and mean["within"] >= LEAST_WITHIN))


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    main()
