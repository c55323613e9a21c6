"""Stochastic simulation: a machine's flows as a Markov jump process, with fixed waits and continuous states.

The rest of the package uses `simulation.Simulation`, which is a model with its numbers and its method, and
`particles.Particles`, a set of copies of it that can be advanced, read, reordered and set. Behind them:

| module | job |
|---|---|
| `process`, `factoring` | From a system's flows to a jump process, and the equations between its jumps. |
| `code`, `dependency_graph` | Its stoichiometry and compiled rates, which do not depend on any number. |
| `rounding` | Initial values and events' effects as whole individuals. |
| `snapshot` | The particles at one time, as plain arrays. |
| `memory` | The records and arrays in which one thread simulates. |
| `worker`, `hybrid` | One thread's work: wholly in compiled code, or along the steps of the ODE solver. |
| `samplers` | The compiled loops: Gillespie's algorithm, tau-leaping and Euler-multinomial steps. |
"""
