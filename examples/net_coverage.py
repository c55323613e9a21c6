"""The coverage of bed nets that brings R0 below 1, with nets that last and with nets that wear out."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

from wiredyn import interventions, models, r0, sweep

CASES = {
    "nets that stay new": (interventions.bed_nets(half_life=np.inf), None),
    "half-life of 2 years, replaced every 3": (interventions.bed_nets(half_life=730, every=1095), 1095),
}


def excess(coverage, model, period):
    return r0(model, {"coverage": coverage}, through="host", period=period) - 1


figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for label, (nets, period) in CASES.items():
    model = models.ross_macdonald([nets])
    curve = sweep(r0, model, over={"coverage": np.linspace(0, 1, 21)}, through="host", period=period)
    needed = brentq(excess, 0, 1, args=(model, period), xtol=1e-5)
    (line,) = ax.plot(100 * curve["coverage"], curve, label=f"{label}: {needed:.1%}")
    ax.plot(100 * needed, 1, "o", color=line.get_color())
    print(f"With {label}, R0 falls below 1 at a coverage of {needed:.1%}.")
ax.axhline(1, color="black", linestyle="--", linewidth=1)
ax.set(xlabel="people under a net (%)", ylabel="R0, from host to host", xlim=(0, 100), ylim=0)
ax.legend(title="coverage needed")
figure.savefig("net_coverage.png", dpi=120)
print("Wrote net_coverage.png.")
