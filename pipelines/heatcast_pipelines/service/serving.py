"""Runs the API until it is interrupted: in this process, or on a Ray cluster that is already up."""

import asyncio
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

import uvicorn

from heatcast import progress
from heatcast.runtime import cluster
from heatcast.runtime.offline import outside_ray_address
from heatcast_pipelines.service.models import ensembles
from heatcast_serving.api.app import create_app

_SERVE_SETTINGS = {
    "RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S": "120",
    # Blocking work already has its own threads, and each further hop costs a request time.
    "RAY_SERVE_RUN_ROUTER_IN_SEPARATE_LOOP": "0",
    "RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD": "0",
    "RAY_SERVE_FREEZE_GC_ON_STARTUP": "1",
}


@dataclass(frozen=True)
class Server:
    host: str
    port: int
    experiment: str | None
    sources: list[str]
    overrides: list[str]
    max_replicas: int

    def run(self) -> None:
        if outside_ray_address():
            self._run_on_ray()
        else:
            self._run_here()

    def _announce(self) -> None:
        host = f"[{self.host}]" if ":" in self.host else self.host
        progress.say(f"Serving on http://{host}:{self.port}/ until Ctrl-C.")

    def _start_forecasters(self) -> Any:
        cluster.connect()
        from ray import serve

        from heatcast_pipelines.service.app import forecasters

        serve.start(proxy_location="Disabled")
        replicas = forecasters(self.experiment, self.sources, self.overrides, self.max_replicas)
        return serve.run(replicas, name="heatcast", route_prefix=None)

    def _run_here(self) -> None:
        """Only an on-demand forecast needs Ray, so the first one starts it."""
        started, starter = cache(self._start_forecasters), ThreadPoolExecutor(1)

        async def dispatch(job_id: str) -> None:
            handle = await asyncio.get_running_loop().run_in_executor(starter, started)
            await handle.remote(job_id)

        app = create_app(dispatch, ensembles)
        self._announce()
        uvicorn.run(
            app, host=self.host, port=self.port, loop="asyncio", access_log=False, timeout_graceful_shutdown=2
        )

    def _run_on_ray(self) -> None:
        for name, value in _SERVE_SETTINGS.items():
            os.environ.setdefault(name, value)
        cluster.connect()
        from ray import serve

        from heatcast_pipelines.service.app import application

        serve.start(
            proxy_location="HeadOnly",
            http_options={"host": self.host, "port": self.port},
            logging_config={"enable_access_log": False},
        )
        serve.run(
            application(self.experiment, self.sources, self.overrides, self.max_replicas), name="heatcast"
        )
        self._announce()
        threading.Event().wait()
