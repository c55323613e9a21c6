"""Mosquitoes that meet a drug, settling to the endemic state.

Figure 1 of Yaghoub Shahmari, "Malaria Transmission Dynamics with Mosquito Treatment: Reproduction Number
Analysis", with the effective reproduction number along the way.
"""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import equilibrium, models, r0, solve

STAGES = {"S": "susceptible", "E1": "incubating, stage 1", "E2": "incubating, stage 2", "I": "infectious"}

model = models.treated_mosquitoes()
solution = solve(model, (0, 100), t_eval=np.linspace(0, 100, 201))

figure, grid = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
(people, spread), (untreated, treated) = grid
for ax, box, title in [
    (people, "host", "people"),
    (untreated, "untreated", "untreated mosquitoes"),
    (treated, "treated", "treated mosquitoes"),
]:
    for i, (stage, label) in enumerate(STAGES.items()):
        if f"{box}.{stage}" in solution:
            ax.plot(solution.t, solution[f"{box}.{stage}"], color=f"C{i}", label=label)
    ax.set(title=title, ylabel=f"share of all {title.split()[-1]}")
treated.sharey(untreated)

spread.plot(r0(model, at=solution), color="black", label="along the run")
spread.axhline(1, color="black", linestyle="--", linewidth=1, label="at the endemic state")
spread.set(title="effective reproduction number", ylabel="next-generation radius")
for ax in grid.flat:
    ax.set(xlabel="time (days)", xlim=(0, 100))
    ax.legend(fontsize="small")
figure.savefig("treated_mosquitoes.png", dpi=120)

print(f"R0 = {r0(model):.6f}; at the endemic state, R_eff = {r0(model, at=equilibrium(model)):.6f}.")
print("Wrote treated_mosquitoes.png.")
