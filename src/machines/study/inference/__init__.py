"""Bayesian inference: MCMC by the no-U-turn sampler, or by particle MCMC for a stochastic model."""
