"""Holds what a user asks for: the packaged experiment files, their schema, and how they are read.

This is the first room, so it uses no other.
"""
