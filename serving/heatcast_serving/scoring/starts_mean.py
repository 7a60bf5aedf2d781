"""Averages a diagnostic over starts, as their results come in."""

from collections.abc import Mapping

import numpy as np

from heatcast.arrays import Array


class StartsMean:
    """The mean of named arrays (lead, ...). A start counts wherever its value is finite."""

    def __init__(self, leads: int) -> None:
        self._leads = leads
        self._totals: dict[str, Array] = {}
        self._counts: dict[str, Array] = {}

    def add(self, parts: Mapping[str, Array], first_lead: int = 0) -> None:
        for name, values in parts.items():
            if name not in self._totals:
                self._totals[name], self._counts[name] = np.zeros((2, self._leads, *values.shape[1:]))
            leads, finite = slice(first_lead, first_lead + len(values)), np.isfinite(values)
            self._totals[name][leads] += np.where(finite, values, 0)
            self._counts[name][leads] += finite

    def means(self) -> dict[str, Array]:
        counts = {name: np.where(count > 0, count, np.nan) for name, count in self._counts.items()}
        return {name: total / counts[name] for name, total in self._totals.items()}
