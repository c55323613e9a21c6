"""`wiredyn chap`: the district model as an external model of CHAP, DHIS2's platform for climate and health.

CHAP reads a folder's `MLproject` file, and runs the two commands that it names. It trains a model once, and
then asks for forecasts from later and later origins. So `train` only checks the data, and `predict` fits all
the counts that it is given.
"""

from __future__ import annotations

import json
import math
import os
import shlex
import subprocess
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import library
from wiredyn.output_files import output_file

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES = 100
_KEYS = ["time_period", "location"]
_WEATHER = ["rainfall", "mean_temperature"]
# A place that cannot be fitted is forecast from the counts of so many of its last periods.
_RECENT = 12

_FIRST_LINE = "# Written by `wiredyn chap`. It calls the Python that wrote it, so rewrite it if that moves."
_MLPROJECT = """{first_line}
name: wiredyn
target: disease_cases
supported_period_type: any
min_prediction_periods: 1
required_covariates:
  - population
allow_free_additional_continuous_covariates: true
meta_data:
  display_name: wiredyn district model
  description: A model of malaria transmission with a season, weather and drift, fitted to each location.
entry_points:
  train:
    parameters:
      train_data: str
      model: str
    command: {train}
  predict:
    parameters:
      historic_data: str
      future_data: str
      model: str
      out_file: str
    command: {predict}
"""


def write_model(folder: Path) -> None:
    """Write the `MLproject` file. It names no environment, so CHAP runs its commands as they stand."""
    path = folder / "MLproject"
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot write into {folder}: it is a file, not a folder.")
    if path.is_file() and not path.read_bytes().startswith(_FIRST_LINE.encode()):
        raise ValueError(f"{path} belongs to another model. Remove it, or give another folder.")
    python = subprocess.list2cmdline([sys.executable]) if os.name == "nt" else shlex.quote(sys.executable)
    # CHAP fills in whatever stands in braces.
    wiredyn = python.replace("{", "{{").replace("}", "}}") + " -m wiredyn"
    # A string in JSON is also one in YAML.
    text = _MLPROJECT.format(
        first_line=_FIRST_LINE,
        train=json.dumps(wiredyn + " chap-train {train_data} {model}"),
        predict=json.dumps(wiredyn + " chap-predict {historic_data} {future_data} {out_file}"),
    )
    folder.mkdir(parents=True, exist_ok=True)
    with output_file(path) as draft:
        draft.write_text(text, encoding="utf-8")
    print(f"Wrote {path}. To evaluate the model, with chap-core installed:")
    print(f"  chap eval --model-name {folder} --dataset-csv cases.csv --output-file evaluation.nc")


def train(data: Path, model: Path) -> None:
    """Check that the data can serve, and leave the file that CHAP expects. It only lists the locations."""
    table = _read(data, [*_KEYS, "disease_cases", "population"])
    with output_file(model) as draft:
        draft.write_text(json.dumps({"locations": list(table["location"].unique())}), encoding="utf-8")


def predict(historic: Path, future: Path, output: Path) -> None:
    """Write each future row's `time_period` and `location` as they came, and its count in each trajectory."""
    import pandas as pd

    past = _read(historic, [*_KEYS, "disease_cases", "population"])
    wanted = _read(future, _KEYS)
    if strangers := sorted(set(wanted["location"]) - set(past["location"])):
        raise ValueError(f"{historic} has no rows for {strangers[0]!r}, which {future} asks for.")
    # Only the weather of the future is taken, so that no count in that file can reach the fit.
    rows = pd.concat([past, wanted.filter([*_KEYS, *_WEATHER])], ignore_index=True).fillna("")
    periods = _periods(rows["time_period"])
    counts = pd.to_numeric(past["disease_cases"], errors="coerce").set_axis(past["time_period"].map(periods))
    by_place = {
        place: each.dropna().sort_index() for place, each in counts.groupby(past["location"].to_numpy())
    }
    trajectories = _trajectories(rows, by_place, pd.PeriodIndex(wanted["time_period"].map(periods).unique()))

    samples = [trajectories[place].loc[periods[label]] for label, place in wanted[_KEYS].to_numpy()]
    columns = [f"sample_{i}" for i in range(_SAMPLES)]
    table = wanted[_KEYS].join(pd.DataFrame(np.array(samples, dtype=int), wanted.index, columns))
    with output_file(output) as draft:
        table.to_csv(draft, index=False)


def _read(path: Path, needed: list[str]) -> pd.DataFrame:
    """The columns that the model uses, as text. That leaves out CHAP's first one, which numbers the rows."""
    import pandas as pd

    if not path.is_file():
        raise ValueError(f"there is no file {path}.")
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    if missing := [name for name in needed if name not in table]:
        raise ValueError(f"{path} has no column {missing[0]!r}. Its columns are: {', '.join(table)}.")
    if table.empty:
        raise ValueError(f"{path} has no rows.")
    return table.filter([*needed, *_WEATHER])


def _periods(labels: pd.Series) -> dict[str, pd.Period]:
    """The period that each label stands for. The reader dates them, as it dates the counts."""
    import pandas as pd

    distinct = labels.unique()
    numbered = pd.DataFrame({"time_period": distinct, "cases": np.arange(len(distinct))})
    return {distinct[int(number)]: period for period, number in library.read_cases(numbered).dropna().items()}


def _trajectories(
    rows: pd.DataFrame, counts: dict[str, pd.Series], wanted: pd.PeriodIndex
) -> dict[str, pd.DataFrame]:
    """For each place, a row for each of the periods that are wanted, and a column for each trajectory."""
    # A place whose last counts are missing has further to go.
    ends = [each.index[-1] for each in counts.values() if len(each)]
    if not ends:
        raise ValueError("the historic data have no counts.")
    if max(ends) >= wanted.min():
        raise ValueError(f"the future data begin in {wanted.min()}, but the counts go on to {max(ends)}.")
    ahead = (wanted.max() - min(ends)).n
    fits = library.fit_districts(
        rows, ahead=ahead, test=False, column="disease_cases", max_gap=math.inf, executor="processes"
    )
    trajectories = {}
    # Each place has a seed of its own, so that the errors of places are independent when they are summed.
    for seed, place in enumerate(counts):
        if place in fits:
            trajectories[place] = fits[place].samples(_SAMPLES, seed)
            continue
        cause = fits.failures.get(place, "its name is not plain text.")
        warnings.warn(f"{place} is forecast from its last counts, without the model: {cause}", stacklevel=1)
        trajectories[place] = _resampled(counts[place], wanted, seed)
    return trajectories


def _resampled(counts: pd.Series, wanted: pd.PeriodIndex, seed: int) -> pd.DataFrame:
    """CHAP needs a forecast of every place. These are Poisson counts around recent ones, or 0 without any."""
    import pandas as pd

    random = np.random.default_rng(seed)
    recent = counts.iloc[-_RECENT:].clip(lower=0).to_numpy() if len(counts) else np.zeros(1)
    return pd.DataFrame(random.poisson(random.choice(recent, _SAMPLES), (len(wanted), _SAMPLES)), wanted)
