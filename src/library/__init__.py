"""Malaria boxes, the documented models, and readers for weather and case files."""

from .readers import read_cases, read_weather

__all__ = ["read_cases", "read_weather"]
