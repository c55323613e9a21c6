"""What a visitor can take away: the curves, the model and a script that builds it."""

import csv
import io
import math
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import machines
from machines import Machine
from wiredyn.explorer.expressions import number_source
from wiredyn.explorer.rewiring import EditableModel
from wiredyn.explorer.scenarios import Scenario
from wiredyn.explorer.visit import Visit
from wiredyn.output_files import as_text, csv_header, marked_for_excel

_MILLISECONDS_A_DAY = 86_400_000


def script(visit: Visit) -> str:
    """Python that builds the present model, and runs it as the page does."""
    start, end = map(number_source, visit.now.tspan)
    lines = [f"solution = wd.solve(model, ({start}, {end}))"]
    if visit.cases:
        lines.append(f"cases = solution.total({visit.cases!r})[..., -1].sum()")
    lines.append(f"solution.plot({visit.plotted!r})")
    return visit.setup.builder.script(visit.bookmark.now) + "\n" + "\n".join(lines) + "\n"


def saved_model(machine: Machine) -> str:
    """The text of the file that `save` writes."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        machines.save(machine, path)
        return path.read_text("utf-8")


def moments(scenario: Scenario) -> "np.ndarray[tuple[int], np.dtype[np.datetime64]] | None":
    """The plotted times as dates, if the model has a day 0."""
    if not scenario.machine.day_zero:
        return None
    elapsed = np.round(scenario.times * _MILLISECONDS_A_DAY).astype("timedelta64[ms]")
    dates: np.ndarray[tuple[int], np.dtype[np.datetime64]] = (
        np.datetime64(scenario.machine.day_zero) + elapsed
    )
    return dates


def curves_csv(visit: Visit) -> str:
    """The plotted curves, now and at the baseline. The last three columns list the settings of both."""
    columns: dict[str, list[str]] = {"t": [number_source(t) for t in visit.now.times]}
    if (dates := moments(visit.now)) is not None:
        columns["date"] = np.datetime_as_string(dates, unit="auto").tolist()
    for name in visit.plotted:
        for suffix, scenario in (("", visit.now), (" (baseline)", visit.baseline)):
            for label, values in scenario.curves(name).lines.items():
                heading = label + suffix if label + suffix not in ("t", "date") else f"{label} (now)"
                columns[heading] = ["" if math.isnan(value) else repr(value) for value in values.tolist()]
    now = _settings(visit.design)
    baseline = _settings(visit.setup.design(visit.bookmark.baseline))
    names = list(now | baseline)
    settings = [
        [as_text(name) for name in names],
        *([each.get(name, "") for name in names] for each in (now, baseline)),
    ]
    text = io.StringIO()
    text.write(csv_header([*columns, "setting", "value", "value (baseline)"]))
    csv.writer(text).writerows(zip_longest(*columns.values(), *settings, fillvalue=""))
    return marked_for_excel(text.getvalue())


def _settings(design: EditableModel) -> dict[str, str]:
    """The model, what is in each of its boxes, and the value of each knob."""
    settings = {"model": design.recipe.model or "as given"}
    settings |= {f"box {box}": design.factory_of(box) or "as given" for box in design.boxes}
    if design.recipe.by_age:
        settings["box host"] += ", by age"
    return settings | {name: str(design.value_of(name)) for name in design.knobs}
