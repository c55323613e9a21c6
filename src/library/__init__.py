"""Malaria boxes, the documented models, and readers for weather and case files."""

from library import bloodmeals, environments, hosts, interventions, models, ports, vectors
from library.assembly import assemble
from library.kumari import kumari_r0_as_printed
from library.readers import read_cases, read_weather
from library.travel import patches

__all__ = [
    "assemble",
    "bloodmeals",
    "environments",
    "hosts",
    "interventions",
    "kumari_r0_as_printed",
    "models",
    "patches",
    "ports",
    "read_cases",
    "read_weather",
    "vectors",
]
