"""The forecast stage: the control runs that calibration needs, and then the members."""

from itertools import islice

from heatcast import progress
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast_serving.engine.corrections import store_corrections
from heatcast_serving.engine.location import Byproduct, forecast_uri, stage_of, stored_forecast
from heatcast_serving.engine.member_output import store_members
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.scratch import scratch_folder
from heatcast_serving.engine.summary_output import store_summaries
from heatcast_serving.store.forecast_store import StoreWriter
from heatcast_serving.stored_forecast import Failures, StoredForecast

_NAMED_FAILURES = 1000


def forecast(
    request: ForecastRequest,
    mapper: Mapper = serial_map,
    title: str = "forecast",
    *,
    quiet: bool = False,
    byproduct: Byproduct | None = None,
) -> StoredForecast:
    """Make a forecast, resume it, or find it done. A summary hands its members to the byproduct as well."""
    stage, uri = stage_of(request, byproduct), forecast_uri(request, byproduct)
    scratch = scratch_folder(stage.key)

    def build() -> Failures:
        make_corrections(request, mapper)
        if not storage.exists(f"{uri}/.zgroup"):  # the store was deleted, so no record of its blocks holds
            storage.remove(scratch)
        if request.config.output == "members":
            failures = store_members(request, uri, scratch, mapper, title)
        else:
            failures = store_summaries(request, uri, scratch, mapper, title, byproduct)
        named = [f"{member} from {lead} h" for member, lead in islice(failures.items(), _NAMED_FAILURES)]
        StoreWriter(uri).finish(non_finite_count=len(failures), non_finite_members=named)
        return failures

    failures: Failures = stage.run(build, title, quiet=quiet)
    storage.remove(scratch)
    if failures:
        first = "; ".join(f"{member} at {lead} h" for member, lead in islice(failures.items(), 3))
        progress.say(
            f"{title}: {len(failures)} member runs left physical bounds or turned non-finite, "
            f"and are left out from there on ({first})."
        )
    return stored_forecast(request, uri, failures)


def make_corrections(request: ForecastRequest, mapper: Mapper) -> None:
    """Make the calibration's fields, and first the control runs that they depend on."""
    if request.corrected:
        controls = forecast(request.controls(), mapper, "control runs", quiet=True)
        store_corrections(request, controls.uri, mapper)
