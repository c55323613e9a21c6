"""Mosquitoes. Each box turns bites on infectious people into infections at the rate k = c·exposure.

`mortality` (g) comes from the environment, and `killing` (κ) is an optional rate per mosquito on top of it.
"""

from library.vectors.counted import sei, si
from library.vectors.fixed import ross_macdonald, ross_macdonald_delay
from library.vectors.staged import seei, treated

__all__ = ["ross_macdonald", "ross_macdonald_delay", "seei", "sei", "si", "treated"]
