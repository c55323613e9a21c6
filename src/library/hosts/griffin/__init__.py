"""The people of the Imperial College model, after Griffin et al. (2010, 2014, 2016)."""
