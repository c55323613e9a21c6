"""The compiled part of stochastic simulation: the three samplers, and what they work on.

A sampler is a function `(process, step, end)` that lets flows happen up to the time `end`, and returns the
time that it has reached. If anything changes between jumps, the solver calls it along each of its own steps,
and `step` holds the polynomial of the continuous states. Otherwise `driver` calls it, and there is no step.
"""
