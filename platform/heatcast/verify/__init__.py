"""Scores for ensemble forecasts."""

from heatcast.verify.pointwise import crps, efi, shift_of_tails, twcrps

__all__ = ["crps", "efi", "shift_of_tails", "twcrps"]
