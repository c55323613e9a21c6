"""Write a host of your own, and swap it into a documented model."""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import ContinuousMachine, infection, models, ports, r0, solve


def clinic(u, x, p, t):
    """A share of new cases is treated at once, and the drug then protects them (P) for a while."""
    bitten = p.susceptibility * x.eir * u.S
    treated, untreated = p.access * bitten, infection((1 - p.access) * bitten)
    return {
        "S": p.recovery * u.I + u.P / p.protection - treated - untreated,
        "I": untreated - p.recovery * u.I,
        "P": treated - u.P / p.protection,
    }


host = ContinuousMachine(
    inputs={"eir": ports.EIR},
    outputs={"infectious": ports.People, "population": ports.People},
    states={"S": 0.7, "I": 0.3, "P": 0.0},
    params={"susceptibility": 0.55, "recovery": 1 / 200, "access": 0.4, "protection": 30},
    dynamics=clinic,
    readout=lambda u, x, p, t: {"infectious": u.I, "population": u.S + u.I + u.P},
    infected=["I"],
    nonnegative=["S", "I", "P"],
)
model = models.ross_macdonald_delay().replace(host=host)

days = np.arange(1096)
figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for access in (0, 0.4, 0.8):
    variant = model.with_params({"access": access})
    label = f"{access:.0%} of cases treated: R0 = {r0(variant, through='host'):.3f}"
    ax.plot(days, solve(variant, (0, 1095), t_eval=days)["host.I"], label=label)
    print(label)
ax.set(xlabel="time (days)", ylabel="share of people infectious", xlim=(0, 1095), ylim=(0, 0.7))
ax.legend(loc="upper left")
figure.savefig("own_box.png", dpi=120)
print("Wrote own_box.png.")
