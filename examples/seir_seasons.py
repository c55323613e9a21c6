"""A monsoon year with and without nets, spraying and mass treatment.

After Puspanjali Kumari, "Mathematical Modelling of Malaria Transmission Dynamics in Rural Regions of
Jharkhand and Bihar: An SEIR Model Approach". The paper gives no numbers, so every value is illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import interventions, kumari_r0_as_printed, models, r0, solve

nets = interventions.bed_nets(coverage=0.6, start=120)
spraying = interventions.indoor_spraying(coverage=0.8, killing=0.3, repellency=0.3, start=120)
# Before the rains, because those who are cured gain no immunity and can be infected again.
treatment = interventions.mass_treatment(share=0.6, start=90, every=30, stop=180)
SCENARIOS = {
    "no intervention": [],
    "bed nets from day 120": [nets],
    "spraying on day 120": [spraying],
    "treatment on days 90, 120, 150": [treatment],
    "all three": [nets, spraying, treatment],
}

days = np.arange(366)
figure, (heat, rain, people) = plt.subplots(
    3, figsize=(8, 7), height_ratios=[1, 1, 3], sharex=True, layout="constrained"
)
print(f"{'':30} infections in a year, among 10,000 people")
for label, measures in SCENARIOS.items():
    solution = solve(models.seir_si_climate(measures), (0, 365), t_eval=days)
    people.plot(days, solution["host.I"], label=label)
    print(f"{label:30} {np.trapezoid(solution['host.incidence'], days):6,.0f}")

heat.plot(days, solution["temperature"], color="black")
heat.set(title="Seasonal malaria (illustrative values)", ylabel="temperature (°C)")
rain.plot(days, solution["rainfall"], color="black")
rain.set(ylabel="rain (mm a day)")
people.set(xlabel="time (days from 1 January)", ylabel="infectious people", xlim=(0, 365))
people.legend()
figure.savefig("seir_seasons.png", dpi=120)

constant = models.seir_si()
print(f"\nIn a constant environment, R0 from host to host is {r0(constant, through='host'):.3f}.")
print(f"The paper's formula, which is not this model's R0, gives {kumari_r0_as_printed(constant):.3f}.")
print("Wrote seir_seasons.png.")
