"""A transmission model of one district, and its fit to the district's cases and weather."""
