"""The registered models, as the API lists them."""

from typing import Any

from heatcast.runtime import tracking


def ensembles() -> list[dict[str, Any]]:
    """The ensembles, with the latest version and the champion of each."""
    registered = []
    for model in tracking.client().search_registered_models(max_results=1000):
        latest = max(model.latest_versions, key=lambda version: int(version.version), default=None)
        if latest and "checkpoints" in latest.tags:
            champion = model.aliases.get(tracking.CHAMPION)
            registered.append(
                {"name": model.name, "latest": int(latest.version), "champion": champion and int(champion)}
            )
    return registered
