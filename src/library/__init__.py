"""Malaria boxes, the documented models, and readers for weather and case files."""
