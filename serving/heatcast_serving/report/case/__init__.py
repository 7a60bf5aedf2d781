"""The case of one named event: how the forecasts from the days before it did.

`averages` reduces the forecasts and the truth to the region, `spells` measures the heat in those series, `results`
sets them side by side, and `figures`, `wording` and `page` show that.
"""
