"""Holds the geometry: grids, remapping, regions, spherical harmonics, noise and the sun.

It may use `runtime`, to read files.
"""
