"""The platform: grids, data, verification and the runtime that every stage shares."""

__version__ = "0.1.0"
