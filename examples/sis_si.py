"""Figures 3 to 15 of Zarif Ahmed, "D.5 Malaria Transmission Model", by forward Euler as there."""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import models, solve

LINES = {
    "host.S": "susceptible people",
    "host.I": "infected people",
    "vector.S": "susceptible mosquitoes",
    "vector.I": "infected mosquitoes",
}
ROWS = [
    {
        f"{share:.0%} of mosquitoes infected": {"vector.initial_prevalence": share}
        for share in (0.1, 0.5, 0.9)
    },
    {
        f"{share:.0%} of people infected": {"host.initial_prevalence": share, "vector.initial_prevalence": 0}
        for share in (0.1, 0.5, 0.9)
    },
    {f"biting rate {a} a day": {"biting_rate": a, "host.initial_prevalence": 0.1} for a in (5, 2, 1, 0.5)},
    {f"{count:,} mosquitoes": {"vector.population": count} for count in (10**6, 10**5, 10**4)},
]

model = models.sis_si()
figure, grid = plt.subplots(4, 4, figsize=(13, 10), sharey=True, layout="constrained")
panels = [(grid[i, j], *run) for i, row in enumerate(ROWS) for j, run in enumerate(row.items())]
print(f"{'on day 200':40} infected people  infected mosquitoes")
for number, (ax, title, params) in enumerate(panels, start=3):
    solution = solve(model, (0, 200), params=params, method="euler", dt=0.01, t_eval=np.arange(201))
    lines = [ax.plot(solution.t, solution[name], label=label)[0] for name, label in LINES.items()]
    ax.set(title=f"Figure {number}: {title}", xlabel="time (days)", xlim=(0, 200))
    ax.title.set_fontsize("medium")
    print(f"{ax.get_title():40} {solution['host.I'][-1]:15,.0f} {solution['vector.I'][-1]:20,.0f}")

for unused in grid[[0, 1, 3], -1]:
    unused.set_axis_off()
for ax in grid[:, 0]:
    ax.set_ylabel("individuals")
    ax.yaxis.set_major_formatter("{x:,.0f}")
grid[0, -1].legend(handles=lines, loc="center")
figure.savefig("sis_si.png")
print("Wrote sis_si.png.")
