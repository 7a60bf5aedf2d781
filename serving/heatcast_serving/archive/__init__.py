"""Fits a correction on an archive of forecasts, and gives an outlook its corrected members.

It may use every other room.
"""
