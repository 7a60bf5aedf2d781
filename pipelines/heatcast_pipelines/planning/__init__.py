"""Checks a run against its data and sizes it, before any service starts.

It may use `experiments` and `running`.
"""
