"""The chance that malaria is gone from a village six years after nets arrive, against their coverage.

The equations never reach zero, so they say only whether R0 is below 1. Random runs say whether it is gone.
"""

import matplotlib.pyplot as plt
import numpy as np

import wiredyn
from wiredyn import environments, hosts, interventions, vectors

YEARS, RUNS = 6, 200

village = wiredyn.assemble(
    host=hosts.sis(population=300, initial_prevalence=0.3),
    vector=vectors.ross_macdonald(population=300, initial_prevalence=0.05),
    environment=environments.constant(),
    interventions=[interventions.bed_nets(half_life=np.inf)],
)

coverages, gone, r0s = np.linspace(0.4, 1, 13), [], []
for coverage in coverages:
    nets = {"coverage": coverage}
    runs = wiredyn.simulate(village, (0, 365 * YEARS), params=nets, runs=RUNS, seed=1, keep=["host.I"])
    gone.append(np.mean(runs["host.I"][:, -1] == 0))
    r0s.append(wiredyn.r0(village, nets, through="host"))
    print(f"Coverage {coverage:4.0%}: R0 = {r0s[-1]:5.2f}, and gone in {gone[-1]:4.0%} of the runs")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(100 * coverages, 100 * np.array(gone), "o-", label=f"of {RUNS} runs each")
threshold = np.interp(0, -np.log(r0s), coverages)
ax.axvline(100 * threshold, color="black", linestyle="--", linewidth=1, label="R0 = 1")
ax.set(xlabel="people under a net (%)", ylabel=f"runs with no case after {YEARS} years (%)")
ax.legend()
figure.savefig("elimination.png", dpi=120)
print("Wrote elimination.png.")
