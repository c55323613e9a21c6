"""R0 and R_eff against the rates at which mosquitoes meet a drug and lose it, and against their periods.

Figures 2 and 3 of Yaghoub Shahmari, "Malaria Transmission Dynamics with Mosquito Treatment: Reproduction
Number Analysis". At an endemic state R_eff is exactly 1, so the lower maps are flat, unlike the source's.
"""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import equilibrium, models, r0, sweep

model = models.treated_mosquitoes()


def endemic_r_eff(machine, params):
    return r0(machine, params, at=equilibrium(machine, params))


figure, grid = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
for row, title, task, count, scale in [
    (grid[0], "R0", r0, 100, {}),
    (grid[1], "R_eff at the endemic state", endemic_r_eff, 11, {"vmin": 0.9999, "vmax": 1.0001}),
]:
    rates, periods = np.linspace(0, 1, count), np.linspace(1, 100, count)
    for ax, axis, values, label in [
        (row[0], rates, rates, "{} rate (1/day)"),
        (row[1], periods, 1 / periods, "1 / {} rate (days)"),
    ]:
        found = sweep(task, model, over={"waning": values, "encounter": values})
        bar = figure.colorbar(ax.pcolormesh(axis, axis, found, **scale))
        bar.formatter.set_useOffset(False)
        ax.set(title=title, xlabel=label.format("encounter"), ylabel=label.format("waning"))
        print(f"{title}, by {label.format('each')}: from {found.min():.6f} to {found.max():.6f}")
figure.savefig("reproduction_maps.png", dpi=110)
print("Wrote reproduction_maps.png.")
