"""Reads the live forecasts of ECMWF and NOAA, message by message."""
