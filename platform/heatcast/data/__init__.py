"""Sources, prepared stores, climatology, samples and the simulated planet."""

from heatcast.data.source import open_source

__all__ = ["open_source"]
