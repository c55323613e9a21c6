"""The likelihood of a stochastic model by particle filtering, and estimation with that likelihood.

`particle_filter` has the filter, and `measuring` what it reads of the particles. `pfilter` has the public
function and its result.

`likelihood` makes the filter a function of the unknowns. `iterated` maximises that, `mcap` profiles it, and
`pmmh` samples a posterior with it. `paths` gives their forecasts, and `stochastic_fit` makes a `Fit` of them.
"""
