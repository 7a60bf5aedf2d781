"""Looks after a running service: promotion, health checks and the daily hindcast's records.

It may use `planning` and the rooms before that.
"""
