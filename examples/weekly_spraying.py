"""A discrete box among continuous ones: spray for a week whenever last week's cases pass a threshold."""

import matplotlib.pyplot as plt
import numpy as np

import wiredyn

WEEKS = 7 * np.arange(3 * 52 + 1)


def decide(u, x, p, t):
    return {"seen": x.cases, "spraying": x.cases - u.seen > p.threshold}


committee = wiredyn.DiscreteMachine(
    step=7,
    inputs=["cases"],
    states={"seen": 0, "spraying": 0},
    outputs=["killing"],
    params={"threshold": 20, "effect": 0.15},
    dynamics=decide,
    readout=lambda u, x, p, t: [p.effect * u.spraying],
)
clinic = wiredyn.ContinuousMachine(
    inputs=["incidence"], states={"cases": 0}, outputs=["cases"], dynamics=lambda u, x, p, t: [x.incidence]
)
model = wiredyn.assemble(
    host=wiredyn.hosts.sis(recovery=0.03),
    vector=wiredyn.vectors.si(population=1500),
    environment=wiredyn.environments.thermal(wiredyn.environments.seasons()),
    clinic=clinic,
    committee=committee,
)

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
for label, effect in {"no spraying": 0, "weekly decision": 0.15}.items():
    run = wiredyn.solve(model, (0, WEEKS[-1]), params={"committee.effect": effect}, t_eval=WEEKS)
    ax.stairs(np.diff(run["clinic.cases"]), WEEKS / 7, baseline=None, label=label)
    print(f"With {label}: {run['clinic.cases'][-1]:,.0f} cases.")
shading = {
    "step": "post",
    "color": "0.88",
    "linewidth": 0,
    "transform": ax.get_xaxis_transform(),
    "zorder": 0,
}
ax.fill_between(WEEKS / 7, run["spraying"], label="sprayed", **shading)
ax.axhline(model.params["threshold"], color="black", linestyle="--", linewidth=1, label="threshold")
ax.set(xlabel="week", ylabel="new cases in the week", xlim=(0, WEEKS[-1] / 7), ylim=0)
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("weekly_spraying.png", dpi=120)
print(f"Sprayed in {run['spraying'][:-1].sum():.0f} of {len(WEEKS) - 1} weeks. Wrote weekly_spraying.png.")
