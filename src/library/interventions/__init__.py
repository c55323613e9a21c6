"""Control measures. Rates that meet at a port add; cuts in biting multiply.

Each acts from `start` (by default day 0) until `stop`, and begins a new round `every` so many days. One that
has no schedule and does not decay has always been in force. Below, s(t) is 1 while it acts and 0 otherwise,
and halves in each `half_life` since the latest round. `start` and `stop` may be dates, such as
`"2027-07-01"`, in a model that has a day 0.

With a `unit_cost` for each person reached, a box has the output `cost`, whose total over a run is what was
spent. In a model with several species, an effect on mosquitoes may be a dict by species.

`chemoprevention` and `vaccine` are aimed at some ages, so they need a host with age groups.
"""

from library.interventions.box import Intervention as Intervention
from library.interventions.drugs import chemoprevention
from library.interventions.mosquitoes import bed_nets, fumigation, indoor_spraying, larviciding
from library.interventions.people import importation, mass_treatment, vaccination
from library.interventions.vaccines import vaccine

__all__ = [
    "bed_nets",
    "chemoprevention",
    "fumigation",
    "importation",
    "indoor_spraying",
    "larviciding",
    "mass_treatment",
    "vaccination",
    "vaccine",
]
