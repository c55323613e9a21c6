"""Questions about a model: equilibria, R0, sensitivity, sweeps and fits."""
