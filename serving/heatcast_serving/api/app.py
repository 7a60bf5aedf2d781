"""The routes."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import cache
from importlib.resources import files
from threading import BoundedSemaphore
from typing import Annotated, Any

from fastapi import APIRouter, Body, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, ProcessCollector, generate_latest

from heatcast import __version__
from heatcast.errors import UserError
from heatcast.sphere import countries, places
from heatcast.sphere.geojson import shape_of
from heatcast.sphere.land import coastlines
from heatcast.verify.table import to_records
from heatcast_serving.api import fields, jobs, views
from heatcast_serving.api.feed import ATOM_TYPE, CAP_TYPE
from heatcast_serving.api.guards import Guards, configured_token
from heatcast_serving.api.views import NotFoundError, View

MAX_POLYGON_VERTICES = 10_000
_WEB = str(files("heatcast_serving") / "web")

Start = Annotated[
    str | None,
    Query(min_length=4, max_length=64, description="A start time or its date; by default the latest"),
]
Name = Annotated[str | None, Query(max_length=200)]
Day = Annotated[int | None, Query(ge=1)]
Every = Annotated[
    int | None,
    Query(
        ge=1, le=1000, description="Take every so many rows and columns; by default all, up to 0.5 degrees"
    ),
]
Edges = Annotated[
    str | None,
    Query(
        max_length=400, description="Ascending numbers with commas between: gives classes in place of values"
    ),
]

# These requests hold whole fields, so only a few run at once.
_whole_fields = BoundedSemaphore(4)

forecasts = APIRouter(prefix="/api/forecasts", tags=["forecasts"])


@forecasts.get("")
def list_forecasts() -> list[dict[str, Any]]:
    """Newest first."""
    return views.listed()


@forecasts.get("/{forecast_id}")
def describe_forecast(forecast_id: str) -> dict[str, Any]:
    """Its starts, layers, grid, regions and verified skill."""
    return View(forecast_id).overview()


@forecasts.get("/{forecast_id}/point")
def point(
    forecast_id: str,
    latitude: Annotated[float, Query(ge=-90, le=90)],
    longitude: Annotated[float, Query(ge=-360, le=360)],
    start: Start = None,
) -> JSONResponse:
    """The plume and every product for the cell that holds the point, by day. Temperatures are in kelvin."""
    return JSONResponse(View(forecast_id, start).point(latitude, longitude))


@forecasts.get("/{forecast_id}/layers/{layer}")
def layer(
    forecast_id: str,
    layer: str,
    day: Annotated[int, Query(ge=1)] = 1,
    start: Start = None,
    every: Every = None,
    edges: Edges = None,
) -> JSONResponse:
    """One map, in rows from south to north."""
    class_edges = None if edges is None else fields.parse_edges(edges)
    with _whole_fields:
        return JSONResponse(View(forecast_id, start).layer(layer, day, every, class_edges))


@forecasts.get("/{forecast_id}/warnings")
def region_warnings(
    forecast_id: str, region: Annotated[str, Query(max_length=200)], start: Start = None
) -> dict[str, Any]:
    """Warnings by day for one of the forecast's own regions."""
    with _whole_fields:
        return View(forecast_id, start).region(region)


@forecasts.post("/{forecast_id}/warnings")
def polygon_warnings(
    forecast_id: str, geojson: Annotated[dict[str, Any], Body()], start: Start = None
) -> dict[str, Any]:
    """Warnings by day for a GeoJSON polygon."""
    view, shape = View(forecast_id, start), shape_of(geojson, MAX_POLYGON_VERTICES)
    with _whole_fields:
        return view.area(shape)


@forecasts.get("/{forecast_id}/cities")
def cities(
    forecast_id: str,
    day: Annotated[int, Query(ge=1)] = 1,
    limit: Annotated[int, Query(ge=1, le=1000)] = 20,
    start: Start = None,
) -> dict[str, Any]:
    """The largest cities that are under a warning on one day."""
    with _whole_fields:
        return View(forecast_id, start).cities(day, limit)


@forecasts.get("/{forecast_id}/districts")
def districts(forecast_id: str, day: Day = None, start: Start = None) -> JSONResponse:
    """The rows of districts.csv, for all days or for one."""
    return JSONResponse(View(forecast_id, start).sites("district", day))


@forecasts.get("/{forecast_id}/places")
def service_places(forecast_id: str, day: Day = None, start: Start = None) -> JSONResponse:
    """The rows of places.csv, for all days or for one."""
    return JSONResponse(View(forecast_id, start).sites("place", day))


@forecasts.get("/{forecast_id}/bulletin")
def bulletin(forecast_id: str) -> Response:
    """The page of its latest start."""
    return Response(View(forecast_id).bulletin(), media_type="text/html")


def _forecasts_url(request: Request) -> str:
    return str(request.url_for("list_forecasts"))


@forecasts.get("/{forecast_id}/alerts")
def alert_feed(forecast_id: str, request: Request, start: Start = None) -> Response:
    """An Atom feed, with a link to each CAP alert."""
    with _whole_fields:
        return Response(View(forecast_id, start).feed(_forecasts_url(request)), media_type=ATOM_TYPE)


@forecasts.get("/{forecast_id}/alerts/{name}.xml")
def alert(forecast_id: str, name: str) -> Response:
    """One day's warning for one district or area, in CAP 1.2."""
    with _whole_fields:
        return Response(View(forecast_id).alert(name), media_type=CAP_TYPE)


@forecasts.get("/{forecast_id}/scores")
def scores(
    forecast_id: str, variable: Name = None, metric: Name = None, region: Name = None, system: Name = None
) -> JSONResponse:
    """Rows of the score table; none until the truth has arrived."""
    wanted = {"variable": variable, "metric": metric, "region": region, "system": system}
    return JSONResponse(to_records(View(forecast_id).scores(wanted)))


def _job_routes(queue: jobs.Queue) -> APIRouter:
    router = APIRouter(prefix="/api/jobs", tags=["on-demand forecasts"])

    @router.post("", status_code=202)
    async def submit(request: jobs.JobRequest, response: Response) -> jobs.Job:
        """Queue a forecast by a registered ensemble."""
        if (job := await queue.submit(request)) is None:
            raise HTTPException(
                429,
                f"The queue holds its limit of {jobs.MAX_QUEUE} jobs. Try again later.",
                {"Retry-After": "30"},
            )
        response.headers["Location"] = f"/api/jobs/{job.id}"
        return job

    @router.get("/{job_id}")
    async def poll(job_id: str) -> jobs.Job:
        if (job := await asyncio.to_thread(jobs.find, job_id)) is None:
            raise NotFoundError("There is no job with this id.")
        return job

    @router.delete("/{job_id}")
    async def cancel(job_id: str) -> jobs.Job:
        return await queue.cancel(await poll(job_id))

    return router


@cache
def _coastlines() -> list[list[list[float]]]:
    return [line.round(2).tolist() for line in coastlines()]


def _refuse(_: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):  # without the input, which may be large or not valid JSON
        return JSONResponse(
            {
                "detail": "; ".join(
                    f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
                    for problem in error.errors()[:5]
                )
            },
            422,
        )
    return JSONResponse({"detail": str(error)}, 404 if isinstance(error, NotFoundError) else 422)


def create_app(
    dispatch: Callable[[str], Awaitable[None]], models: Callable[[], list[dict[str, Any]]]
) -> FastAPI:
    """`dispatch` has a job carried out, and `models` lists the registered ensembles."""
    # FastAPI's own documentation pages load scripts from outside.
    app = FastAPI(title="heatcast", version=__version__, docs_url=None, redoc_url=None)
    queue, registry = jobs.Queue(dispatch), CollectorRegistry()
    ProcessCollector(registry=registry)
    Gauge("heatcast_jobs_pending", "On-demand forecasts queued or running", registry=registry).set_function(
        lambda: len(queue.pending)
    )
    app.add_middleware(GZipMiddleware, minimum_size=20_000, compresslevel=1)
    app.add_middleware(Guards, token=configured_token(), registry=registry)
    for kind in (UserError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    app.include_router(forecasts)
    app.include_router(_job_routes(queue))

    @app.get("/api/models", tags=["on-demand forecasts"])
    def list_models() -> list[dict[str, Any]]:
        """The registered ensembles, with the champion of each."""
        return models()

    @app.get("/api/coastlines", tags=["map"])
    def coasts() -> JSONResponse:
        """Lines of [longitude, latitude], from Natural Earth."""
        return JSONResponse(_coastlines())

    @app.get("/api/borders", tags=["map"])
    def borders() -> JSONResponse:
        """Lines of [longitude, latitude] between countries, from Natural Earth."""
        return JSONResponse(countries.borders())

    @app.get("/api/places", tags=["map"])
    def find_places(
        q: Annotated[
            str, Query(max_length=200, description="The beginning of a name, and a country after a comma")
        ],
        limit: Annotated[int, Query(ge=1, le=50)] = 10,
    ) -> list[dict[str, Any]]:
        """Cities by name, from GeoNames. The likeliest comes first."""
        return [city._asdict() for city in places.search(q, limit)]

    @app.get("/api/alerts", tags=["forecasts"])
    def newest_alerts(request: Request, name: Name = None) -> Response:
        """The Atom feed of the forecast with the latest start, among all or among those of one name."""
        if not (listed := [forecast for forecast in views.listed() if name in (None, forecast["name"])]):
            raise NotFoundError(f"There is no forecast {'of this name' if name else 'yet'}.")
        return alert_feed(max(listed, key=lambda forecast: forecast["starts"][-1])["id"], request)

    @app.get("/health", tags=["operations"])
    async def health() -> dict[str, str]:
        return {"status": "ok", "version": __version__}

    @app.get("/metrics", tags=["operations"])
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/", include_in_schema=False)
    def page() -> FileResponse:
        return FileResponse(f"{_WEB}/index.html")

    app.mount("/static", StaticFiles(directory=_WEB))
    return app
