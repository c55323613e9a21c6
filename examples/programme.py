"""Which measures avert the most deaths for the money, in a seasonal district at 30% prevalence?

Nets every three years, seasonal chemoprevention and a vaccine are compared from 2027 to the end of 2032, in
the Imperial College model. The prices are illustrative.
"""

import wiredyn as wd

district = {
    "prevalence": 0.3,
    "season": (0.28, -0.3, -0.03, 0.05, -0.33, 0.17, -0.02),
    "settled": True,
    "burden": True,
    "population": 100_000,
    "day_zero": "2027-01-01",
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
    table = wd.compare(scenarios, years, ["cases", "malaria_deaths"], cost="cost", discount=0.03)
    print("2027 to 2032, for 100,000 people, discounted at 3% a year. The prices are illustrative.")
    print(table.to_string(float_format="{:,.1f}".format, na_rep=""))
    wd.plot_cost_effectiveness(table).figure.savefig("programme.png", dpi=150)
