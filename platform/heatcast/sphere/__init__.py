"""Grids, remapping, spherical harmonics, noise and the sun."""
