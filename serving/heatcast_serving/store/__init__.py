"""Reads and writes forecasts on disk: our own Zarr stores, and other people's files.

This is the first room, so it uses no other.
"""
