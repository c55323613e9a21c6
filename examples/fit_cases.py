"""From files of weather and of case counts to a fitted model, and on to a comparison of interventions.

    python examples/fit_cases.py weather.csv cases.csv --population 50000

With no files it makes a synthetic pair. The model is a starting point: change its boxes to suit your place.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from library import assemble, environments, hosts, read_cases, read_weather, vectors
from library.interventions import bed_nets, indoor_spraying
from machines import fit, solve

BURN_IN = 730
MARGIN = pd.Timedelta(days=800)


def village(weather, start, people, interventions=()):
    return assemble(
        host=hosts.sis(population=people, susceptibility=0.1, recovery=1 / 30),
        vector=vectors.si(population=2 * people, competence=0.5),
        environment=environments.climate(environments.observed(weather, start, rain_window=30)),
        interventions=interventions,
    )


def write_synthetic_files():
    random, dates = np.random.default_rng(0), pd.date_range("2018-01-01", "2022-12-31", name="date")
    year = 2 * np.pi * dates.day_of_year.to_numpy() / 365.25
    heat = random.normal(26 + 6 * np.cos(year - 2.4), 1.5)
    rain = random.gamma(0.5, 7.2 * (1 + 0.9 * np.cos(year - 3.6)))
    weather = pd.DataFrame({"temperature": heat, "rainfall": rain}, dates).round(1)
    days = np.arange(len(dates)) + 0.5
    model = village(extended(weather, dates[0] - MARGIN, dates[-1]), dates[0], 10_000)
    run = solve(model, (-BURN_IN, len(dates)), t_eval=days)
    mean = 0.1 * pd.Series(run["host.incidence"], dates.to_period("M").rename("month")).groupby(level=0).sum()
    weather.to_csv("synthetic_weather.csv")
    pd.DataFrame({"cases": random.negative_binomial(30, 30 / (30 + mean))}, mean.index).to_csv(
        "synthetic_cases.csv"
    )
    print(
        "No files were given, so these data are synthetic: 20,000 mosquitoes, recovery 0.0333, 0.1 reported."
    )
    return "synthetic_weather.csv", "synthetic_cases.csv"


def extended(weather, first, last):
    """The burn-in and the forecast lie outside the file, so they get each month's usual weather."""
    step = "MS" if weather.index.is_month_start.all() else "D"
    dates = pd.date_range(min(first, weather.index[0]), max(last, weather.index[-1]), freq=step)
    usual = weather.groupby(weather.index.month).mean().reindex(dates.month).set_axis(dates)
    return weather.combine_first(usual.fillna(weather.mean()))


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("files", nargs="*", metavar="FILE", help="the weather, then the cases")
parser.add_argument("--column", help="the column of counts, if the file has several")
parser.add_argument("--population", type=float, default=10_000, help="the number of people at risk")
args = parser.parse_args()
if len(args.files) not in (0, 2):
    parser.error("give two files, the weather and the cases, or none")
weather_file, cases_file = args.files or write_synthetic_files()

weather, cases = read_weather(weather_file), read_cases(cases_file, args.column)
start, people = cases.index[0].start_time, args.population
if outside := sum((cases.index.end_time < weather.index[0]) | (cases.index.start_time > weather.index[-1])):
    print(f"{outside} of {len(cases)} periods lie outside the weather file, so they get the usual weather.")
weather = extended(weather, start - MARGIN, cases.index[-1].start_time + 2 * MARGIN)
free = {"vector.population": (0.1 * people, 50 * people), "host.recovery": (1 / 400, 1 / 5)}
options = {"loss": "negative_binomial", "burn_in": BURN_IN, "reporting": (0.001, 1)}
fitted = fit(village(weather, start, people), cases, "host.incidence", free, **options)
for name, value in fitted.params.items():
    print(f"{name:18} {value:9.4g}   95%: {fitted.intervals[name][0]:.4g} to {fitted.intervals[name][1]:.4g}")

today = (cases.index[-1].end_time - start).days + 1
nets, spraying = bed_nets(coverage=0.6, start=today), indoor_spraying(coverage=0.8, start=today, every=365)
scenarios = {
    "no intervention": [],
    "bed nets": [nets],
    "yearly spraying": [spraying],
    "both": [nets, spraying],
}
figure, (past, future) = plt.subplots(2, figsize=(8, 7), layout="constrained")
fitted.plot(past).set(
    title="Reported cases" + ("" if args.files else " (synthetic)"), ylabel="cases a period"
)
days, values = np.arange(731), {name: fitted.params[name] for name in free}
for label, interventions in scenarios.items():
    model = village(weather, start, people, interventions)
    new = solve(model, (-BURN_IN, today + 730), params=values, t_eval=today + days)["host.incidence"]
    future.plot(days, new, label=label)
    print(f"{label:18} {np.trapezoid(new, days):9,.0f} infections in the next two years")
future.set(title="The next two years", xlabel="days after the data end", ylabel="new infections a day")
future.legend()
figure.savefig("fit_cases.png", dpi=120)
print("Wrote fit_cases.png.")
