"""Which measures avert the most deaths for the money, in a seasonal district at 30% prevalence?

Nets every three years, seasonal chemoprevention and a vaccine are compared from 2027 to the end of 2032, in
the Imperial College model. The prices are illustrative.
"""

import pandas as pd

import wiredyn as wd

ages = [0, 0.25, 0.75, 1.25, 1.75, 2, 3.5, 5, 10, 15, 20, 40, 60]
bands = ["under 5" if age < 5 else "5 to 14" if age < 15 else "15 and over" for age in ages]
district = {
    "prevalence": 0.3,
    "season": (0.28, -0.3, -0.03, 0.05, -0.33, 0.17, -0.02),
    "settled": True,
    "burden": True,
    "population": 100_000,
    "day_zero": "2027-01-01",
    "ages": ages,
}
nets = {"nets": 0.6, "net_type": "pbo", "resistance": 0.4, "net_start": "2027-06-01", "net_cost": 2.5}
smc = wd.interventions.chemoprevention(coverage=0.8, start="2027-08-01", unit_cost=1)
vaccine = wd.interventions.vaccine(coverage=0.8, product="R21", unit_cost=6)
scenarios = {
    "nothing": wd.models.imperial(**district),
    "nets": wd.models.imperial(**district, **nets),
    "chemoprevention": wd.models.imperial(**district, interventions=[smc]),
    "vaccine": wd.models.imperial(**district, interventions=[vaccine]),
    "all three": wd.models.imperial(**district, **nets, interventions=[smc, vaccine]),
}

if __name__ == "__main__":
    years = ("2027-01-01", "2033-01-01")
    outcomes = ["cases_by_age", "malaria_deaths_by_age"]
    rows = wd.compare(scenarios, years, outcomes, cost="cost", discount=0.03)
    # Each scenario has a row for each outcome and age group.
    rows.index = pd.MultiIndex.from_product([list(scenarios), ["cases", "deaths"], bands])
    table = rows["averted"].groupby(level=[0, 1, 2], sort=False).sum().unstack(sort=False)
    table["averted"] = table.sum(axis=1)
    table["cost"] = rows["cost"].groupby(level=[0, 1]).first()
    table["cost for each"] = table["cost"] / table["averted"]
    print("Averted in 2027-2032 among 100,000 people, discounted at 3% a year. The prices are illustrative.")
    print(table.drop("nothing").to_string(float_format="{:,.1f}".format))
    wd.plot_cost_effectiveness(table).figure.savefig("programme.png", dpi=150)
