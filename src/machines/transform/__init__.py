"""From system to system: flows, delays, discontinuities, derivatives."""
