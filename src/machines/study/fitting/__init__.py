"""Fitting a machine to data: the observations, the model's counterpart, the search, and the intervals."""
