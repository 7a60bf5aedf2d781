"""Turns stored products into files for people: NetCDF, GeoJSON, tables and alerts."""
