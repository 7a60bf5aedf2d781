"""Reads sources, and turns them into prepared stores, climates and samples. It also simulates a planet.

It may use `runtime`, `sphere` and `heat`.
"""

from heatcast.data.source import open_source

__all__ = ["open_source"]
