"""Fixed waits: the rate of an `after=` flow, written out for a run, at rest, or as a delay equation."""
