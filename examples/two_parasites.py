"""Falciparum and vivax in the same people, where each changes the course of the other.

Each parasite is written as if it were alone, and `stratify` puts them together. The mosquitoes are taken to
be at their equilibrium, so infection passes from person to person. The values are illustrative.
"""

import matplotlib.pyplot as plt
import numpy as np

import wiredyn as wd
from wiredyn import Flow, infection


def falciparum_flows(u, x, p, t):
    return {
        "infected": Flow("S", "I", infection(p.contact * u.S * u.I / (u.S + u.I))),
        "recovered": Flow("I", "S", p.recovery * u.I),
    }


def vivax_flows(u, x, p, t):
    """People have no vivax, have it in the blood, or have only hypnozoites in the liver."""
    force = p.transmission * u.blood / (u.clear + u.blood + u.liver)
    return {
        "bitten": Flow("clear", "blood", infection(force * u.clear)),
        "left_blood": Flow("blood", "liver", p.clearance * u.blood),
        "relapsed": Flow("liver", "blood", p.relapse * u.liver),
        "left_liver": Flow("liver", "clear", p.decay * u.liver),
    }


falciparum = wd.ContinuousMachine(
    states={"S": 980, "I": 20},
    params={"contact": 0.03, "recovery": 0.02},
    flows=falciparum_flows,
    infected=["I"],
)
vivax = wd.ContinuousMachine(
    states={"clear": 990, "blood": 10, "liver": 0},
    params={"transmission": 0.012, "clearance": 0.025, "relapse": 0.01, "decay": 0.004},
    flows=vivax_flows,
    infected=["blood", "liver"],
)
both = wd.stratify(
    falciparum,
    vivax,
    # Those with vivax in the blood are treated more often, which clears falciparum too.
    params={"recovery": {"clear": 0.02, "blood": 0.03, "liver": 0.02}},
    # A falciparum fever wakes the hypnozoites.
    factors={"relapsed": {"I": 3}},
)

print(f"R0 of falciparum alone: {wd.r0(falciparum):.3f}")
print(f"R0 of vivax alone: {wd.r0(vivax):.3f}")
days = np.arange(10 * 365)
run = wd.solve(both, (0, days[-1]), t_eval=days)
print(f"After ten years, {run['blood.I'][-1]:.1f} people have both parasites in the blood.")

figure, ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
for label, parasite, name in (("falciparum", falciparum, "I"), ("vivax", vivax, "blood")):
    alone = wd.solve(parasite, (0, days[-1]), t_eval=days)
    (line,) = ax.plot(days / 365, run[name] / 10, label=label)
    ax.plot(days / 365, alone[name] / 10, "--", color=line.get_color(), label=f"{label}, if alone")
ax.plot(days / 365, run["blood.I"] / 10, color="black", label="both")
ax.set(xlabel="time (years)", ylabel="people with parasites in the blood (%)", xlim=(0, 10), ylim=(0, 45))
ax.legend(loc="upper left", ncols=3)
figure.savefig("two_parasites.png", dpi=120)
both.draw("two_parasites_flows.png", view="flows")
print("Wrote two_parasites.png and two_parasites_flows.png.")
