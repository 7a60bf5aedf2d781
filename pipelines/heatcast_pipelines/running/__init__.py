"""Carries a stage out, on this machine or as a job on a cluster, and publishes its results.

It may use `experiments`.
"""
