"""Turns members into chances of heat and warning levels, and exports them.

It may use `scoring` and the rooms before that.
"""
