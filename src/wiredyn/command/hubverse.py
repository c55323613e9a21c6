"""A forecast as the model output of a hubverse forecast hub.

The hubverse fixes the last three columns. The others are task ids, which each hub chooses for itself, and
these are the ones that its documentation names as standard.
"""

from __future__ import annotations

import csv
from collections.abc import Mapping
from pathlib import Path

import library
from wiredyn.output_files import as_text

_TASK_IDS = ("origin_date", "target", "horizon", "location", "target_end_date")
_OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
_TARGET = "inc case"


def write_quantiles(fits: Mapping[str, library.DistrictFit], path: Path) -> None:
    """Write a row for each place, period ahead and quantile.

    A file is one round, so it has one origin date: the last day that was fitted in any place. The horizon
    counts periods from there, and begins at 0 or below for a place whose counts end earlier.
    """
    if not all(len(fit.ahead) for fit in fits.values()):
        raise ValueError("--hubverse writes the periods ahead, so --ahead must be at least 1.")
    origin = max((fit.ahead[0] - 1).end_time for fit in fits.values())
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(_TASK_IDS + _OUTPUT_COLUMNS)
        for place, fit in fits.items():
            for period, quantiles in fit.quantiles().iterrows():
                horizon = (period - origin.to_period(period.freq)).n
                task = (origin.date(), _TARGET, horizon, as_text(place), period.end_time.date())
                writer.writerows((*task, "quantile", level, int(value)) for level, value in quantiles.items())
