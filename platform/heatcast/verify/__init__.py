"""Scores ensemble forecasts: sums that merge, the metrics that follow from them, and their intervals.

This is the last room, so it may use every other.
"""

from heatcast.verify.pointwise import crps, efi, shift_of_tails, twcrps

__all__ = ["crps", "efi", "shift_of_tails", "twcrps"]
