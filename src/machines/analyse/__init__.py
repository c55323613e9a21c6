"""Equilibria, reproduction numbers and their like."""
