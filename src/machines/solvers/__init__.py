"""Compiled steppers, step control, root finding and dense output."""
