"""Malaria boxes, the documented models, and readers for weather and case files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from library import bloodmeals, environments, hosts, interventions, larvae, models, ports, vectors
    from library.assembly import assemble
    from library.districts.fitting import DistrictFit, fit_district
    from library.groups import age_groups, biting_classes
    from library.hosts.griffin.steady import imperial_eir
    from library.kumari import kumari_r0_as_printed
    from library.readers import read_cases, read_weather
    from library.travel import patches

__all__ = [
    "DistrictFit",
    "age_groups",
    "assemble",
    "biting_classes",
    "bloodmeals",
    "environments",
    "fit_district",
    "hosts",
    "imperial_eir",
    "interventions",
    "kumari_r0_as_printed",
    "larvae",
    "models",
    "patches",
    "ports",
    "read_cases",
    "read_weather",
    "vectors",
]

# Each name is imported when it is first asked for, so that `wiredyn --help` does not wait for NumPy.
_FUNCTIONS = {
    "DistrictFit": "districts.fitting",
    "age_groups": "groups",
    "assemble": "assembly",
    "biting_classes": "groups",
    "fit_district": "districts.fitting",
    "imperial_eir": "hosts.griffin.steady",
    "kumari_r0_as_printed": "kumari",
    "patches": "travel",
    "read_cases": "readers",
    "read_weather": "readers",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'library' has no attribute {name!r}")
        module = import_module(f"library.{_FUNCTIONS.get(name, name)}")
        return getattr(module, name) if name in _FUNCTIONS else module

    def __dir__() -> list[str]:
        return __all__
