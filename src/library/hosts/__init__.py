"""People. Each box turns infectious bites (`eir`) into infections at the rate λ = b·eir.

The states are counts. `treatment` (τ), `vaccination` (v) and `importation`, which adds to λ, are optional
rates per person.
"""

from library.hosts.compartments import seir, sia, sis
from library.hosts.relapsing import vivax
from library.imperial.host import imperial

__all__ = ["imperial", "seir", "sia", "sis", "vivax"]
