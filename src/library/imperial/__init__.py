"""The people and the feeding cycle of the Imperial College model, after Griffin et al. (2010, 2014, 2016).

Users find them as `hosts.imperial` and `bloodmeals.feeding_cycle`. `models.imperial` wires them together.
"""
