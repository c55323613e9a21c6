"""A drug-resistant strain spreads once treatment is scaled up, although it is the less fit without the drug.

The strains are the labelled elements of one array, so each flow is written once. The values are illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np

import wiredyn as wd
from wiredyn import Flow, State, infection

STRAINS = ["wild", "resistant"]


def flows(u, x, p, t):
    people = u.S + u.E.sum() + u.I.sum()
    treating = np.where(t >= p.scale_up, p.treatment, 0)
    return {
        "infected": Flow("S", "E", infection(p.contact * u.I * u.S / people)),
        "onset": Flow("E", "I", after=p.latency, stages=3),
        "recovered": Flow("I", "S", p.recovery * u.I),
        "cured": Flow("I", "S", treating * p.efficacy * u.I),
    }


town = wd.ContinuousMachine(
    states={"S": 7000, "E": State([0, 0], labels=STRAINS), "I": State([2970, 30], labels=STRAINS)},
    params={
        "contact": [0.03, 0.028],
        "efficacy": [0.95, 0.3],
        "latency": 12,
        "recovery": 0.015,
        "treatment": 0.01,
        "scale_up": 2 * 365,
    },
    flows=flows,
    infected=["E", "I"],
)

# A strain spreads among people who have the other one at its equilibrium if this number is above 1.
for strain in STRAINS:
    own = [f"E[{strain}]", f"I[{strain}]"]
    before, after = (wd.r0(town, t=t, infected=own) for t in (0, 1000))
    print(f"Invasion number of the {strain} strain: {before:.3f} without treatment, {after:.3f} with it")

days = np.arange(10 * 365)
run = wd.solve(town, (0, days[-1]), t_eval=days)
resistant = run["I[resistant]"] / run["I"].sum(axis=0)
print(f"Half of the infections are resistant on day {days[resistant > 0.5][0]}.")

figure, ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
ax.stackplot(days / 365, run["I"] / 100, labels=STRAINS)
ax.axvline(2, color="black", linestyle=":", label="treatment is scaled up")
ax.set(xlabel="time (years)", ylabel="people infectious (%)", xlim=(0, 10), ylim=(0, 55))
ax.legend(loc="upper right")
figure.savefig("drug_resistance.png", dpi=120)
print("Wrote drug_resistance.png.")
