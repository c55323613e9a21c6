"""Nets stop a mosquito that bites indoors at night, and leave transmission to one that bites outdoors.

The values are illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np

import wiredyn
from wiredyn import environments, hosts, interventions, larvae, vectors

ADULTS = {"gambiae": 3000, "arabiensis": 2500}
PLACES = {
    "gambiae": environments.constant(biting_rate=0.3),
    "arabiensis": environments.constant(biting_rate=0.2),
}


def village(species, measures=()):
    return wiredyn.assemble(
        host=hosts.sis(recovery=0.01),
        vector={name: vectors.sei(population=ADULTS[name]) for name in species},
        larvae={name: larvae.logistic(adults=ADULTS[name]) for name in species},
        environment={name: PLACES[name] for name in species},
        interventions=measures,
    )


for species in (["gambiae"], ["arabiensis"], list(ADULTS)):
    r0 = wiredyn.r0(village(species), through="host")
    print(f"R0 from host to host with {' and '.join(species)}: {r0:.3f}")

nets = interventions.bed_nets(
    coverage=0.8,
    efficacy={"gambiae": 0.8, "arabiensis": 0.15},
    killing={"gambiae": 0.1, "arabiensis": 0.01},
    start=0,
    every=3 * 365,
)
days = np.arange(-365, 6 * 365)
solution = wiredyn.solve(village(ADULTS, [nets]), (-3650, days[-1]), t_eval=days)

figure, (bites, people) = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
bites.stackplot(days / 365, [365 * solution[f"bloodmeal.{name}.eir"] for name in ADULTS], labels=list(ADULTS))
bites.set(title="Nets for 80% of people, every 3 years", ylabel="infectious bites a year")
bites.legend(prop={"style": "italic"})
people.plot(days / 365, 100 * solution["host.prevalence"], color="black")
people.set(xlabel="time (years from the first nets)", ylabel="infected (%)", xlim=(-1, 6), ylim=0)
figure.savefig("two_species.png", dpi=120)
print("Wrote two_species.png.")
