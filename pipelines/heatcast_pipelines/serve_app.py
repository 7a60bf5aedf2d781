"""The entry point that RayService manifests name. It must not move."""

from heatcast_pipelines.service.app import build

__all__ = ["build"]
