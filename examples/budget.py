"""The best mix of nets, spraying and mass treatment under a budget, and what each budget averts.

The prices and effects are illustrative.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import wiredyn
from wiredyn import environments, hosts, interventions, vectors

PEOPLE, THREE_YEARS = 10_000, (0, 1095)
FREE = {"bed_nets.coverage": (0, 0.8), "indoor_spraying.coverage": (0, 0.8), "mass_treatment.share": (0, 0.8)}

model = wiredyn.assemble(
    host=hosts.sis(population=PEOPLE),
    vector=vectors.ross_macdonald(population=2 * PEOPLE),
    environment=environments.constant(),
    interventions=[
        interventions.bed_nets(every=1095, unit_cost=3),
        interventions.indoor_spraying(every=365, unit_cost=2),
        interventions.mass_treatment(every=365, unit_cost=1),
    ],
).with_params(dict.fromkeys(FREE, 0))

# Some budgets have a second, poorer optimum. `optimize` says so, and returns the best.
warnings.filterwarnings("ignore", "the starts disagree")
budgets = np.linspace(0, 6, 13)
best = [
    wiredyn.optimize(model, THREE_YEARS, "host.infected", FREE, limits={"cost": PEOPLE * budget})
    for budget in budgets
]
table = wiredyn.compare(
    {budget: each.machine for budget, each in zip(budgets, best, strict=True)}, THREE_YEARS, "host.infected"
)
for budget, each in zip(budgets[2::2], best[2::2], strict=True):
    mix = ", ".join(f"{name.split('.')[0]} {share:.0%}" for name, share in each.params.items())
    print(f"{budget:.0f} a person: {table['averted'][budget]:,.0f} cases averted, by {mix}")

figure, (top, bottom) = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")
top.plot(budgets, table["averted"], "o-", color="black")
top.set(ylabel="cases averted in three years", ylim=0)
for name in FREE:
    label = name.split(".")[0].replace("_", " ")
    bottom.plot(budgets, [100 * each.params[name] for each in best], "o-", label=label)
bottom.set(xlabel="budget for each person", ylabel="people reached (%)")
bottom.legend()
figure.savefig("budget.png", dpi=120)
print("Wrote budget.png.")
