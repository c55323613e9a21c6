"""Reproduction numbers, and the probability of an outbreak."""
