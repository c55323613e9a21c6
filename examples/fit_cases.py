"""From files of weather and of case counts to a forecast, and on to a comparison of interventions.

    python examples/fit_cases.py weather.csv cases.csv --population 50000

With no files it makes a synthetic pair. `wiredyn fit` does the first half of this from a shell.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import wiredyn
from wiredyn import interventions


def write_synthetic_files(people):
    random, dates = np.random.default_rng(0), pd.date_range("2018-01-01", "2023-12-31", name="date")
    year = 2 * np.pi * dates.day_of_year.to_numpy() / 365.25
    heat = random.normal(26 + 6 * np.cos(year - 2.4), 1.5)
    rain = random.gamma(0.5, 7.2 * (1 + 0.9 * np.cos(year - 3.6)))
    weather = pd.DataFrame({"temperature": heat, "rainfall": rain}, dates).round(1)
    season = {"breeding.cosines": [-0.7, 0, 0, 0], "breeding.sines": [-0.7, 0, 0, 0], "breeding.level": 0.8}
    model = wiredyn.models.district(weather, population=people).with_params(season)
    months = pd.period_range(dates[0], "2022-12", freq="M", name="month")
    run = wiredyn.solve(model, (-730, len(dates)), t_eval=np.cumsum([0, *months.days_in_month]))
    mean = np.diff(run.total("host.incidence"))
    weather.to_csv("synthetic_weather.csv")
    counts = random.negative_binomial(30, 30 / (30 + mean))
    pd.DataFrame({"cases": counts}, months).to_csv("synthetic_cases.csv")
    print(
        "No files were given, so these data are synthetic: breeding peaks on 17 August, and does not drift."
    )
    return "synthetic_weather.csv", "synthetic_cases.csv"


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("files", nargs="*", metavar="FILE", help="the weather, then the cases")
parser.add_argument("--column", help="the column of counts, if the file has several")
parser.add_argument("--temperature", help="the column of temperature, likewise")
parser.add_argument("--rainfall", help="the column of rain, likewise")
parser.add_argument("--population", type=float, default=10_000, help="the number of people at risk")
args = parser.parse_args()
if len(args.files) not in (0, 2):
    parser.error("give two files, the weather and the cases, or none")

try:
    weather_file, cases_file = args.files or write_synthetic_files(args.population)
    weather = wiredyn.read_weather(weather_file, args.temperature, args.rainfall)
    cases = wiredyn.read_cases(cases_file, args.column)
    fitted = wiredyn.fit_district(cases, weather, population=args.population)
except (OSError, ValueError) as error:
    parser.exit(2, f"{parser.prog}: error: {error}\n")
print(fitted, end="\n\n")

# Day 0 is the first day after the data.
nets, spraying = interventions.bed_nets(coverage=0.6), interventions.indoor_spraying(coverage=0.8, every=365)
scenarios = {
    "no intervention": [],
    "bed nets": [nets],
    "yearly spraying": [spraying],
    "both": [nets, spraying],
}
figure, (past, future) = plt.subplots(2, figsize=(8, 7), layout="constrained")
fitted.plot(past)
figure.suptitle("Reported cases" + ("" if args.files else " (synthetic)"))
for label, measures in scenarios.items():
    run = wiredyn.solve(fitted.with_interventions(measures), (0, 730), t_eval=np.arange(731))
    future.plot(run.t, run["host.incidence"], label=label)
    print(f"{label:18} {run.total('host.incidence')[-1]:9,.0f} cases in the next two years")
future.set(title="The next two years", xlabel="days after the data end", ylabel="cases a day")
future.legend()
figure.savefig("fit_cases.png", dpi=120)
print("Wrote fit_cases.png.")
