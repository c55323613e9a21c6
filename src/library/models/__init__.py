"""The documented models, each a choice of boxes and values. Change values with `with_params`."""

from library.districts.model import district as district
from library.models.documented import (
    ross_macdonald,
    ross_macdonald_delay,
    seir_direct,
    seir_si,
    seir_si_climate,
    sia_si,
    sis_si,
    treated_mosquitoes,
)
from library.models.imperial_college import imperial

# These run as they are. `district` needs a place's own numbers, so it is not among them.
__all__ = [
    "imperial",
    "ross_macdonald",
    "ross_macdonald_delay",
    "seir_direct",
    "seir_si",
    "seir_si_climate",
    "sia_si",
    "sis_si",
    "treated_mosquitoes",
]
