"""A transmission model of one district, and its fit to the district's cases and weather.

- `model` wires a district. `breeding`, `departures` and `visitors` have its season, weather and imports.
- `fitting` has `fit_district`, and `country` has `fit_districts`, which does the same for many places.
- `counts` chooses the data, `setting` places a model in their time, and `calibration` fits a district.
- `fitted_model` and `predictive` give the forecast, which `backtest` scores beside the `baselines`.
- `report` and `country_report` print and plot the results.
"""
