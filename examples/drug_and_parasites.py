"""A three-day course of a drug: a pharmacokinetic box in hours, wired to a parasite box in days.

The pharmacologist gives the killing rate for each hour, and the parasitologist needs it for each day. The
wire converts it. The numbers are illustrative, and are not those of any one drug.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import wiredyn as wd

HOURS_PER_DAY = 24
DOSE_DAYS = [0, 1, 2]

# A model has one clock, which here counts days. So the drug's own rate of change is for each day too.
drug = wd.ContinuousMachine(
    states={"C": wd.State(0, unit="ng/mL", doc="The drug's concentration in plasma.")},
    outputs={"killing": wd.PortType("killing rate", "1/hour")},
    params={
        "dose": wd.Parameter(400, unit="ng/mL", doc="What one dose adds to the concentration."),
        "half_life": wd.Parameter(8, unit="hour"),
        "most_killing": wd.Parameter(0.2, unit="1/hour", symbol=r"k_{\max}"),
        "ec50": wd.Parameter(40, unit="ng/mL", doc="The concentration that kills half as fast."),
    },
    dynamics=lambda u, x, p, t: [-HOURS_PER_DAY * np.log(2) / p.half_life * u.C],
    readout=lambda u, x, p, t: [p.most_killing * u.C / (p.ec50 + u.C)],
    events=[wd.Event(at=DOSE_DAYS, effect=lambda u, x, p, t: {"C": u.C + p.dose})],
)
parasites = wd.ContinuousMachine(
    inputs={"killing": wd.PortType("killing rate", "1/day")},
    states={"P": wd.State(1e5, unit="parasites/µL", doc="The density of parasites in the blood.")},
    params={"growth": wd.Parameter(1.15, unit="1/day", doc="Tenfold in each cycle of two days.")},
    dynamics=lambda u, x, p, t: [(p.growth - x.killing) * u.P],
)
patient = wd.wire({"drug": drug, "parasites": parasites})
print("Findings of check_units:", wd.check_units(patient))
patient.draw("drug_and_parasites_diagram.png")

run = wd.solve(patient, (0, 7), rtol=1e-9)
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6.4, 4.4), layout="constrained")
run.plot(["C"], ax=top).set_xlabel("")
run.plot(["P"], ax=bottom).set(yscale="log", xlabel="time (days)")
figure.savefig("drug_and_parasites.png", dpi=120)


def flat_in_hours(hour, state):
    """The same model as one set of equations, with every rate for each hour."""
    concentration, density = state
    killing = 0.2 * concentration / (40 + concentration)
    return [-np.log(2) / 8 * concentration, (1.15 / 24 - killing) * density]


state = np.array([0, 1e5])
for hours in ((0, 24), (24, 48), (48, 168)):
    state = solve_ivp(flat_in_hours, hours, state + np.array([400, 0]), rtol=1e-10, atol=1e-12).y[:, -1]
print(f"Parasites for each microlitre on day 7: wired {run['P'][-1]:.3f}, flat {state[1]:.3f}")
