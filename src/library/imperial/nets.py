"""How well three types of bed net work against mosquitoes that resist pyrethroids.

The values are those of the R package site (mrc-ide).
"""

from math import log

import numpy as np

from library.ages import YEAR
from library.keywords import SHARE, Metadata, checked_number, chosen_from

_RESISTANCE = Metadata("R", "1", SHARE, "The share of mosquitoes that survive a pyrethroid bioassay.")
# A row has the resistance, and then for a new net the chances that it kills (dN0) and that it repels (rN0),
# and its insecticide's mean life in years. That package's manual calls the last a half-life, but its code
# uses it as a mean.
_NET_TYPES = {
    "pyrethroid": [
        (0, 0.341, 0.637, 3.809),
        (0.2, 0.324, 0.651, 3.640),
        (0.4, 0.301, 0.668, 3.450),
        (0.6, 0.271, 0.689, 3.230),
        (0.7, 0.250, 0.704, 3.105),
        (0.8, 0.222, 0.721, 2.960),
        (0.9, 0.173, 0.745, 2.778),
        (0.95, 0.131, 0.759, 2.674),
        (1, 0.000, 0.746, 2.454),
    ],
    "pbo": [
        (0, 0.496, 0.500, 3.809),
        (0.2, 0.481, 0.514, 3.568),
        (0.4, 0.458, 0.535, 3.247),
        (0.6, 0.423, 0.567, 2.818),
        (0.7, 0.397, 0.590, 2.554),
        (0.8, 0.356, 0.625, 2.228),
        (0.9, 0.284, 0.680, 1.873),
        (0.95, 0.222, 0.721, 1.674),
        (1, 0.083, 0.767, 1.407),
    ],
    "pyrrole": [
        (0, 0.542, 0.456, 3.809),
        (0.2, 0.534, 0.464, 3.640),
        (0.4, 0.522, 0.475, 3.450),
        (0.6, 0.503, 0.494, 3.230),
        (0.7, 0.487, 0.509, 3.105),
        (0.8, 0.462, 0.532, 2.960),
        (0.9, 0.412, 0.577, 2.778),
        (0.95, 0.360, 0.622, 2.674),
        (1, 0.190, 0.738, 2.454),
    ],
}


def effects_of_net(net_type: str | None, resistance: float | None) -> dict[str, float]:
    """The feeding cycle's parameters that a type of net sets, interpolated linearly. With no type, none."""
    if net_type is None:
        if resistance is not None:
            raise ValueError(
                f"resistance needs a net_type, which is one of {', '.join(map(repr, _NET_TYPES))}. "
                "The default net has no values under resistance."
            )
        return {}
    levels, *columns = np.transpose(chosen_from(_NET_TYPES, "net_type", net_type))
    surviving = checked_number("resistance", 0 if resistance is None else resistance, _RESISTANCE)
    killing, repellency, mean_life = (float(np.interp(surviving, levels, column)) for column in columns)
    return {"net_killing": killing, "net_repellency": repellency, "net_half_life": log(2) * mean_life * YEAR}
