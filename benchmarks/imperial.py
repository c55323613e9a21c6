"""The Imperial College model with 21 ages, 5 biting classes and nets."""

import numpy as np

from benchmarks.flat_imperial import Imperial
from benchmarks.measure import error, in_new_process, loosest, race, timed, versus, within
from library import interventions, models
from machines import solve

# The middle of each year, away from the days on which nets are renewed.
DAYS = 365 * np.arange(0.5, 10)
REPORTED = ("prevalence_2_10", "clinical_under_5", "clinical_all", "annual_eir")
BUILD = """
from benchmarks.imperial import *
solve(models.imperial(ages=[0, 2, 5, 10], biting_classes=1, nets=0.5), (0, 1))
result["build"] = timed(lambda: solve(models.imperial(nets=0.6), (0, 1)))
"""


def rows():
    build = min(in_new_process(BUILD)["build"] for _ in range(2))
    yield within("The Imperial model with nets (1,896 states): building and compiling", build, 2)
    model, flat = models.imperial(nets=0.6), Imperial(nets=0.6)

    def ours(tol):
        def run():
            solution = solve(model, (0, 3650), t_eval=DAYS, keep=REPORTED, rtol=tol, atol=tol / 1e4)
            return np.array([solution[name] for name in REPORTED])

        return run

    # Stability, not accuracy, limits the peer's steps, so a looser tolerance would save it nothing.
    theirs = min(timed(lambda: flat.solve(3650, 1e-6, 1e-10)) for _ in range(2))
    found, truth = np.transpose([flat.report(day) for day in DAYS]), ours(1e-10)()
    if (reached := error(found, truth)) > 1e-5:
        raise RuntimeError(f"the flat equations and the wired model differ by {reached:g}")
    (mine,) = race(loosest(ours, truth, reached)[0], turns=9)
    yield versus(
        "Ten years of the Imperial model", mine, "`solve_ivp` on NumPy, by the method of steps", theirs, 30
    )
    yield programme_row(model)


def programme_row(nets_alone):
    measures = [interventions.chemoprevention(start=180), interventions.vaccine()]
    programme = models.imperial(nets=0.6, burden=True, interventions=measures)

    def ten_years(model):
        return lambda: solve(model, (0, 3650), t_eval=DAYS, keep=REPORTED)

    mine, plain = race(ten_years(programme), ten_years(nets_alone), turns=5)
    return versus(
        "Ten years of it with burden, chemoprevention and a vaccine", mine, "nets alone", plain, 0.5
    )
