"""Highlanders who work the harvest in a malarious valley, and bring infections home.

A wire's weight is constant, so `library.patches` can only spread their travel over the year. Here the
weights become a box that reads the clock.
"""

import matplotlib.pyplot as plt
import numpy as np

from wiredyn import (
    ContinuousMachine,
    Diagram,
    bloodmeals,
    environments,
    hosts,
    oapply,
    patches,
    ports,
    solve,
    vectors,
)

PLACES = ("valley", "hills")
HOSTS = [hosts.sis(population=2000, recovery=1 / 60), hosts.sis(recovery=1 / 60, initial_prevalence=0)]
VECTORS = [vectors.ross_macdonald(population=6000), vectors.ross_macdonald(population=300)]
AWAY, LEAVE, STAY = 0.6, 240, 90


def visit(u, x, p, t):
    away = np.where((t - p.leave) % 365 < p.stay, p.away, 0)
    return {
        "valley_hosts": x.valley_hosts + away * x.hills_hosts,
        "valley_infectious": x.valley_infectious + away * x.hills_infectious,
        "valley_eir": x.valley_eir,
        "hills_hosts": (1 - away) * x.hills_hosts,
        "hills_infectious": (1 - away) * x.hills_infectious,
        "hills_eir": (1 - away) * x.hills_eir + away * x.valley_eir,
    }


# Residents go in and people present come out; bites in a place go in and bites on its residents come out.
signals = {"hosts": ports.People, "infectious": ports.People, "eir": ports.EIR}
ports = {f"{place}_{name}": kind for place in PLACES for name, kind in signals.items()}
travel = ContinuousMachine(
    inputs=ports, outputs=ports, params={"away": AWAY, "leave": LEAVE, "stay": STAY}, readout=visit
)

boxes, wires = {"travel": travel, "environment": environments.constant()}, []
for place, host, vector in zip(PLACES, HOSTS, VECTORS, strict=True):
    boxes |= {f"{place}_host": host, f"{place}_vector": vector, f"{place}_bloodmeal": bloodmeals.standard()}
    wires += [
        (f"{place}_host.population", f"travel.{place}_hosts"),
        (f"{place}_host.infectious", f"travel.{place}_infectious"),
        (f"travel.{place}_hosts", f"{place}_bloodmeal.hosts"),
        (f"travel.{place}_infectious", f"{place}_bloodmeal.infectious_hosts"),
        (f"{place}_bloodmeal.eir", f"travel.{place}_eir"),
        (f"travel.{place}_eir", f"{place}_host.eir"),
        (f"{place}_bloodmeal.exposure", f"{place}_vector.exposure"),
        (f"{place}_vector.population", f"{place}_bloodmeal.vectors"),
        (f"{place}_vector.infectious", f"{place}_bloodmeal.infectious_vectors"),
        ("environment.biting_rate", f"{place}_bloodmeal.biting_rate"),
        ("environment.mortality", f"{place}_vector.mortality"),
    ]
diagram = Diagram()
for name, box in boxes.items():
    diagram.add_box(name, box.inputs, box.outputs)
diagram.add_wires(wires)
seasonal = oapply(diagram, boxes)

mean = AWAY * STAY / 365
steady = patches([[1, 0], [mean, 1 - mean]], host=HOSTS, vector=VECTORS, environment=environments.constant())

days = np.arange(4 * 365 + 1)
by_season, by_mean = (solve(model, (0, days[-1]), t_eval=days) for model in (seasonal, steady))
figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
for i, place in enumerate(PLACES):
    prevalence = 100 * by_season[f"{place}_host.prevalence"], 100 * by_mean[f"patch{i}.prevalence"]
    ax.plot(days / 365, prevalence[0], f"C{i}", label=f"{place}, travel at harvest")
    ax.plot(days / 365, prevalence[1], f"C{i}--", label=f"{place}, the same travel all year")
    peaks = [each[-365:].max() for each in prevalence]
    print(f"{place}: prevalence peaks at {peaks[0]:.1f}% with travel at harvest, {peaks[1]:.1f}% all year.")
harvest = (days - LEAVE) % 365 < STAY
ax.fill_between(days / 365, 0, 100, where=harvest, color="0.92", label="harvest")
ax.set(xlabel="time (years)", ylabel="infectious residents (%)", xlim=(0, 4), ylim=(0, 80))
figure.legend(loc="outside lower center", ncols=3)
figure.savefig("seasonal_travel.png", dpi=120)
print("Wrote seasonal_travel.png.")
