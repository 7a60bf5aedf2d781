"""Holds everything that yields fields lead by lead: networks, baselines and the truth.

It may use `store` and `ensemble`.
"""
