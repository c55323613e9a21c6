"""The likelihood of a stochastic model, by particle filtering.

`particle_filter` has the filter, and `measuring` what it reads of the particles. `pfilter` has the public
function and its result.
"""
