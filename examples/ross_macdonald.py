"""Wire, draw and solve the Ross-Macdonald model, as an ODE and with a delay.

After Sean Wu and Sophie Libkind, "Ross-Macdonald Malaria Modeling". Pictures go into the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import ContinuousMachine, DelayMachine, Diagram, PortType, oapply, solve

m, a, b, c, g, n, r = 0.5, 0.3, 0.55, 0.15, 0.1, 10, 1 / 200

# The diagram says who talks to whom.
HostPrevalence, VectorPrevalence = PortType("host prevalence"), PortType("vector prevalence")
bloodmeal = Diagram(outputs=["z", "x"])
bloodmeal.add_box("mosquitos", inputs={"x": HostPrevalence}, outputs={"z": VectorPrevalence})
bloodmeal.add_box("humans", inputs={"z": VectorPrevalence}, outputs={"x": HostPrevalence})
bloodmeal.add_wires(
    [("mosquitos.z", "humans.z"), ("humans.x", "mosquitos.x"), ("mosquitos.z", "z"), ("humans.x", "x")]
)
bloodmeal.draw("ross_macdonald_diagram.png")

# A machine says what one box does.
humans = ContinuousMachine(
    inputs=["z"],
    states={"X": 0.3},
    outputs=["x"],
    params={"m": m, "a": a, "b": b, "r": r},
    dynamics=lambda u, x, p, t: [p.m * p.a * p.b * x.z * (1 - u.X) - p.r * u.X],
)
mosquitos = ContinuousMachine(
    inputs=["x"],
    states={"Z": 0.1},
    outputs=["z"],
    params={"a": a, "c": c, "g": g, "n": n},
    dynamics=lambda u, x, p, t: [p.a * p.c * x.x * (np.exp(-p.g * p.n) - u.Z) - p.g * u.Z],
)


def incubate(u, x, h, p, t):
    then = t - p.n
    bitten = p.a * p.c * x.x * (1 - u.Y - u.Z)
    matured = p.a * p.c * h.inputs(then).x * (1 - h(then).Y - h(then).Z) * np.exp(-p.g * p.n)
    return {"Y": bitten - matured - p.g * u.Y, "Z": matured - p.g * u.Z}


incubating_mosquitos = DelayMachine(
    inputs=["x"],
    states={"Y": 0.09, "Z": 0.01},
    outputs=["z"],
    params={"a": a, "c": c, "g": g, "n": n},
    dynamics=incubate,
    readout=lambda u, x, h, p, t: [u.Z],
)

# One diagram, filled in two ways.
ode = oapply(bloodmeal, {"mosquitos": mosquitos, "humans": humans})
delay = oapply(bloodmeal, {"mosquitos": incubating_mosquitos, "humans": humans})

R0 = m * a**2 * b * c * np.exp(-g * n) / (r * g)
X = (R0 - 1) / (R0 + a * c / g)
infected = a * c * X / (g + a * c * X)
formula = {"X": X, "Y": infected * (1 - np.exp(-g * n)), "Z": infected * np.exp(-g * n)}
labels = {"X": "infectious people", "Y": "incubating mosquitoes", "Z": "infectious mosquitoes"}

print(f"R0 = {R0:.6f} from host to host\n\nmodel   day  state  computed  equilibrium by formula")
for name, model, days, states in [("ODE", ode, 730, "XZ"), ("delay", delay, 1095, "XYZ")]:
    solution = solve(model, (0, days), t_eval=np.arange(days + 1))
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for state in states:
        color = f"C{'XZY'.index(state)}"
        ax.plot(solution.t, solution[state], color=color, label=f"{state}, {labels[state]}")
        ax.axhline(formula[state], color=color, linestyle="--", linewidth=1, label=f"{state} at equilibrium")
        print(f"{name:5} {days:5}  {state:5}  {solution[state][-1]:.6f}  {formula[state]:.6f}")
    ax.set(title=f"Ross-Macdonald, {name} model", xlabel="time (days)", ylabel="share of the population")
    ax.set(xlim=(0, days), ylim=(0, 0.6))
    ax.legend(loc="center right")
    figure.savefig(f"ross_macdonald_{name.lower()}.png", dpi=150)

print("\nWrote ross_macdonald_diagram.png, ross_macdonald_ode.png and ross_macdonald_delay.png.")
