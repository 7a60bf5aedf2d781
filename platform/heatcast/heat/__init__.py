"""Defines heat: indices, spells of hot days and long-lasting events.

It may use `runtime` and `sphere`.
"""
