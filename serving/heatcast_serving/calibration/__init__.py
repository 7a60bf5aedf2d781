"""Fits an ensemble on the past: its amplitudes, its corrections and its own climate.

It may use `engine` and the rooms before that.
"""
