"""Bayesian inference: draws from the posterior, by the no-U-turn sampler on the sensitivities."""
