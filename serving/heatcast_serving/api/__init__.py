"""Serves products, scores and on-demand forecasts over HTTP, with the page in `web`.

It may use `products` and the rooms before that, but not `report`.
"""
