"""Figures 2 to 12 of Abhin Kakkad and Manthan Mehta, "Model for the Spread of Malaria".

The report gives no equations for its interventions, and few of their rates: these are inferred from its
figures. Its constant removals run on below zero and ours stop there, so Figures 4 and 8 differ from then on.
"""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import interventions, models, solve

PEOPLE = {"host.S": "susceptible people", "host.I": "infected people", "host.A": "immune people"}
MOSQUITOES = {"vector.S": "susceptible mosquitoes", "vector.I": "infected mosquitoes"}
DEATHS = {"host_deaths.total": "people", "vector_deaths.total": "mosquitoes"}

figure, grid = plt.subplots(4, 3, figsize=(12, 12), layout="constrained")
panels = enumerate(grid.flat, start=2)


def run(interventions=(), days=200):
    return solve(models.sia_si(interventions), (0, days), t_eval=np.linspace(0, days, 1001))


def panel(title, unit, curves, legend_title=None):
    number, ax = next(panels)
    for label, (solution, name) in curves.items():
        ax.plot(solution.t, solution[name], label=label)
    ax.set(title=f"Figure {number}: {title}", xlabel="time (days)", ylabel=unit, xlim=solution.t[[0, -1]])
    ax.title.set_fontsize("medium")
    ax.legend(title=legend_title, fontsize="small")


def one_run(title, unit, names, interventions=()):
    solution = run(interventions)
    panel(title, unit, {label: (solution, name) for name, label in names.items()})


def several_rates(intervention, rates, unit, names, days=200):
    solutions = {rate: run([intervention(rate=rate)], days) for rate in rates}
    for name, label in names.items():
        curves = {f"{rate} a day": (solution, name) for rate, solution in solutions.items()}
        panel(label, unit, curves, legend_title=intervention.__name__)


one_run("no intervention", "individuals", PEOPLE | MOSQUITOES)
one_run("deaths", "deaths so far", DEATHS)
one_run("fumigation of 50 mosquitoes a day", "mosquitoes", MOSQUITOES, [interventions.fumigation(per_day=50)])
one_run("fumigation at the rate 0.01 a day", "mosquitoes", MOSQUITOES, [interventions.fumigation(rate=0.01)])
several_rates(interventions.fumigation, (0.005, 0.01, 0.05, 0.1), "mosquitoes", MOSQUITOES, days=1000)
one_run("vaccination of 1 person a day", "people", PEOPLE, [interventions.vaccination(per_day=1)])
one_run("vaccination at the rate 0.001 a day", "people", PEOPLE, [interventions.vaccination(rate=0.001)])
several_rates(interventions.vaccination, (0.01, 0.05, 0.1), "people", PEOPLE)

grid[0, 0].set_ylim(top=560)  # Room for the longest legend.
grid[-1, -1].remove()
figure.savefig("sia_si.png")
print("Wrote sia_si.png.")
