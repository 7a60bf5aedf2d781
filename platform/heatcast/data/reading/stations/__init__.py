"""Reads observations and forecasts at stations.

Each format gives `Records`, and `gathering` lays those of all files out along time, lead, member and station.
"""
