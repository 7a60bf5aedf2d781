"""A forecast that the API was asked for. It runs inside one replica, with no flow around it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from heatcast.errors import UserError
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.cancellation import CancelledError
from heatcast_pipelines.chain.commands import inference_chain
from heatcast_pipelines.chain.stage import Launcher
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.inference import plan_inference
from heatcast_pipelines.running.registry import registered_ensemble
from heatcast_serving.api.jobs import MAX_MEMBERS, JobRequest
from heatcast_serving.ensemble.members import Roster

Item = TypeVar("Item")
Result = TypeVar("Result")

_SUMMARY_FIELDS = 115  # for each variable and lead, so fewer members than this take less room


def forecast_on_demand(settings: Experiment, request: JobRequest, is_cancelled: Callable[[], bool]) -> str:
    """Make a forecast and its products, and return its id. Members are rounded up to pairs for each checkpoint."""

    def mapper(
        function: Callable[[Item], Result], items: Sequence[Item], description: str, *, memory_bytes: int = 0
    ) -> Iterator[Result]:
        for item in items:
            if is_cancelled():
                raise CancelledError
            yield function(item)

    model = registered_ensemble(request.model)
    smallest = len(Roster(len(model.ensemble.checkpoints), 1, model.ensemble.perturbation.method))
    if smallest > MAX_MEMBERS:
        raise UserError(
            f"{model.version} has at least {smallest} members, and the limit here is {MAX_MEMBERS}."
        )
    vectors = min(math.ceil(request.members / smallest), MAX_MEMBERS // smallest)
    settings = settings.with_(
        "forecast",
        starts=(request.start,),
        days=request.days,
        vectors=vectors,
        output="members" if vectors * smallest < _SUMMARY_FIELDS else "summary",
        variables="auto",
    )
    planned = plan_inference(
        settings.with_("model_climate", enabled=False).with_("scores", diagnostics=()), model
    )
    if not planned.experiment.products.enabled:
        raise UserError(f"{model.version} was built without heat products, which need t2m.")
    chain = inference_chain(planned, scored=False, name=model.version.name, is_exported=False)
    chain = replace(chain, execution=ExecutionConfig(), has_services=False)
    chain.estimate.require_fit()
    return str(chain.run(Launcher(mapper)).forecast_id)
