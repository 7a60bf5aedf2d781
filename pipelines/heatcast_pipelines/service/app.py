"""The Ray Serve application: the API in front, and replicas for on-demand forecasts that scale from zero."""

import asyncio
from collections.abc import Mapping
from typing import Any

from ray import serve

from heatcast_pipelines.service.models import ensembles
from heatcast_serving.api import jobs
from heatcast_serving.api.app import create_app
from heatcast_serving.api.guards import require_token


class _Forecaster:
    def __init__(self, experiment: str | None, sources: list[str], overrides: list[str]) -> None:
        from heatcast_pipelines.experiments.loading import load

        self._settings = load(experiment, sources, overrides)[-1].with_("execution", backend="local")

    async def __call__(self, job_id: str) -> None:
        from heatcast_pipelines.service.on_demand import forecast_on_demand

        # In a thread, so that the replica still answers health checks.
        await asyncio.to_thread(
            jobs.carry_out,
            job_id,
            lambda request, cancelled: forecast_on_demand(self._settings, request, cancelled),
        )


def _api() -> Any:
    async def dispatch(job_id: str) -> None:
        await serve.get_deployment_handle("forecaster").remote(job_id)

    return create_app(dispatch, ensembles)


def forecasters(
    experiment: str | None, sources: list[str], overrides: list[str], max_replicas: int, gpus: float = 0
) -> Any:
    scaling = {
        "min_replicas": 0,
        "max_replicas": max_replicas,
        "target_ongoing_requests": 1,
        "upscale_delay_s": 2,
        "downscale_delay_s": 120,
    }
    forecaster: Any = serve.deployment(_Forecaster).options(
        name="forecaster",
        max_ongoing_requests=1,
        autoscaling_config=scaling,
        ray_actor_options={"num_cpus": 1, "num_gpus": gpus},
    )
    return forecaster.bind(experiment, sources, overrides)


def application(
    experiment: str | None, sources: list[str], overrides: list[str], max_replicas: int, gpus: float = 0
) -> Any:
    @serve.deployment(
        name="api",
        max_ongoing_requests=64,
        ray_actor_options={"num_cpus": 0},
        logging_config={"enable_access_log": False},
    )
    @serve.ingress(_api)
    class Api:
        def __init__(self, _forecaster: Any) -> None:
            pass

    bound: Any = Api
    return bound.bind(forecasters(experiment, sources, overrides, max_replicas, gpus))


def build(args: Mapping[str, Any]) -> Any:
    """For a RayService, whose proxy listens on every address."""
    require_token("On a cluster the API needs a token.")
    return application(
        args.get("experiment"),
        args.get("sources", []),
        args.get("overrides", []),
        int(args.get("max_replicas", 2)),
        float(args.get("gpus", 0)),
    )
