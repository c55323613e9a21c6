"""Make the API page show our cached properties as attributes, and not as methods to call."""

import griffe

griffe.stdlib_decorators["wiring.cached_property"] = griffe.stdlib_decorators["functools.cached_property"]
