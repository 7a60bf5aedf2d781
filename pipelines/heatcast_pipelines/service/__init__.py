"""Puts the API and on-demand forecasts together as a Ray Serve application.

It may use `flows` and the rooms before that.
"""
