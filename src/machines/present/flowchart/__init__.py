"""The compartment chart: what it shows, how rates are written, where things go, and the picture."""
