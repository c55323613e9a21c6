"""A model that is in no source: SEIR people, treated mosquitoes, thermal biting and bed nets."""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import assemble, environments, hosts, interventions, solve, vectors

model = assemble(
    host=hosts.seir(population=5000, recovery=1 / 60, waning=1 / 365),
    vector=vectors.treated(population=15_000),
    environment=environments.thermal(environments.seasons(mean_temperature=23)),
    interventions=[interventions.bed_nets(start=2 * 365, every=3 * 365)],
)
model.draw("new_model_diagram.png")

days = np.arange(8 * 365 + 1)
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for coverage in (0, 0.4, 0.8):
    solution = solve(model, (0, days[-1]), params={"bed_nets.coverage": coverage}, t_eval=days)
    ax.plot(days / 365, 100 * solution["host.prevalence"], label=f"{coverage:.0%}")
ax.set(
    title="New nets after 2 and 5 years", xlabel="time (years)", ylabel="infectious people (%)", xlim=(0, 8)
)
ax.legend(title="net coverage")
figure.savefig("new_model.png", dpi=120)
print("Wrote new_model_diagram.png and new_model.png.")
