"""Judges a forecast, ours or anyone's, against the truth and beside the baselines.

It may use `calibration` and the rooms before that.
"""
