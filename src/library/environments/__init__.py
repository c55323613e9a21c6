"""What sets the mosquitoes' biting rate a, their mortality g and the `capacity` of their breeding water."""

from library.environments.breeding import fourier, rain_fed
from library.environments.responses import climate, constant, thermal
from library.environments.weather import observed, seasons

__all__ = ["climate", "constant", "fourier", "observed", "rain_fed", "seasons", "thermal"]
