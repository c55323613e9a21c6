"""Nets in the Imperial College model: cases fall, immunity fades, and without new nets cases overshoot."""

import matplotlib.pyplot as plt
import numpy as np

import wiredyn

YEARS = np.linspace(0, 15, 721)
# Nets come after one year. Those that are not replaced lose their insecticide, and still repel.
SCENARIOS = {"new nets every 3 years": 3 * 365, "one campaign": 100 * 365}

model = wiredyn.models.imperial(prevalence=0.6, nets=0.8)
figure, (infected, ill) = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
for label, every in SCENARIOS.items():
    solution = wiredyn.solve(
        model,
        (0, 365 * YEARS[-1]),
        params={"net_start": 365, "net_every": every},
        t_eval=365 * YEARS,
        keep=["prevalence_2_10", "clinical_all"],
    )
    cases = solution["clinical_all"] / solution["clinical_all"][0]
    infected.plot(YEARS, 100 * solution["prevalence_2_10"], label=label)
    ill.plot(YEARS, solution["clinical_all"])
    print(f"With {label}, cases fall to {cases.min():.0%} of their old level, and end at {cases[-1]:.0%}.")
ill.axhline(solution["clinical_all"][0], color="black", linestyle="--", linewidth=1, label="without nets")
infected.set(title="Nets for 80% of people", ylabel="positive at ages 2 to 10 (%)", ylim=0)
ill.set(xlabel="time (years)", ylabel="cases a person a year", xlim=(0, YEARS[-1]), ylim=0)
infected.legend()
ill.legend()
figure.savefig("net_rebound.png", dpi=120)
print("Wrote net_rebound.png.")
