"""Branches of equilibria along a parameter, and the points at which they turn, cross or begin to cycle."""
