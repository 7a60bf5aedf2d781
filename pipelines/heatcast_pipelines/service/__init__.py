"""Puts the API and on-demand forecasts together, in one process or as a Ray Serve application.

It may use `flows` and the rooms before that.
"""
