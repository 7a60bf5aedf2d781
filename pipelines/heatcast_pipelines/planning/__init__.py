"""Resolves every 'auto' against the data, and finds mistakes before any service starts."""
