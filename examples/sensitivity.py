"""Which parameters R0 depends on most: near one point, and over ranges of half to one and a half times each.

The model is that of Puspanjali Kumari, "Mathematical Modelling of Malaria Transmission Dynamics in Rural
Regions of Jharkhand and Bihar: An SEIR Model Approach", with illustrative values.
"""

from functools import partial

import matplotlib.pyplot as plt
import pandas as pd

from wiredyn import elasticities, kumari_r0_as_printed, models, prcc, r0, r0_formula

model, true_r0 = models.seir_si(), partial(r0, through="host")
print(f"The model's R0, from host to host, is {true_r0(model):.3f}:\n  {r0_formula(model, through='host')}")
print(f"The paper's formula, which is not this model's R0, gives {kumari_r0_as_printed(model):.3f}:")
print("  m*a**2*b*c*exp(-r)/r\n")

quantities = {"the model's R0": true_r0, "the paper's formula": kumari_r0_as_printed}
table = pd.DataFrame({name: elasticities(quantity, model) for name, quantity in quantities.items()}).round(3)
table = table[table.abs().max(axis=1) > 0].sort_values("the model's R0", key=abs) + 0.0
print(table[::-1])

figure, (near, wide) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
table.plot.barh(ax=near, title="Elasticity", xlabel="% change for a 1% rise", ylabel="", width=0.8)
near.axvline(0, color="black", linewidth=0.8)
ranges = {name: (0.5 * model.params[name], 1.5 * model.params[name]) for name in table.index}
prcc(true_r0, model, ranges=ranges).plot(wide).set(title="The model's R0 over ±50%")
figure.savefig("sensitivity.png", dpi=120)
print("Wrote sensitivity.png.")
