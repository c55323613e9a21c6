"""Malaria boxes, the documented models, and readers for weather and case files."""

import lazy_loader

# The public names are listed in __init__.pyi. Each is imported when it is first asked for, so that
# `wiredyn --help` does not wait for NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
