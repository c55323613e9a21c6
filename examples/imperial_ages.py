"""Who is infected and who falls ill, by age, at three EIRs in the Imperial College model."""

import matplotlib.pyplot as plt
import numpy as np

import wiredyn

EDGES = np.r_[0:2:0.25, 2:10:0.5, 10:20:2, 20:61:5]

figure, (infected, ill) = plt.subplots(1, 2, figsize=(9, 3.6), sharex=True, layout="constrained")
for eir in (1, 10, 100):
    at_rest = wiredyn.solve(wiredyn.models.imperial(eir, ages=EDGES), (0, 1))(0)
    # The last group is open, so it has no middle to draw.
    middles, cases = (EDGES[:-1] + EDGES[1:]) / 2, at_rest["clinical_by_age"][:-1]
    infected.plot(middles, 100 * at_rest["prevalence_by_age"][:-1], label=eir)
    ill.plot(middles, cases)
    print(
        f"At an EIR of {eir}, {at_rest['prevalence_2_10']:.0%} of children aged 2 to 10 test positive, "
        f"and illness peaks at the age of {middles[cases.argmax()]:.1f}."
    )
infected.set(xlabel="age (years)", ylabel="positive by microscopy (%)", xlim=(0, 55), ylim=0)
ill.set(xlabel="age (years)", ylabel="clinical cases a person a year", ylim=0)
infected.legend(title="infectious bites a year")
figure.savefig("imperial_ages.png", dpi=120)
print("Wrote imperial_ages.png.")
