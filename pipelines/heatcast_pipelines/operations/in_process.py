"""Gets a planned forecast ready in this process. It needs no service but the registry."""

from heatcast.data.preparing.analysis import open_analysis
from heatcast.data.preparing.stage import prepare
from heatcast_pipelines.planning.inference import InferencePlan
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.request import ForecastRequest


def request_for(plan: InferencePlan) -> ForecastRequest:
    """Prepares the days that the plan's starts need, with the ensemble's own climate."""
    experiment = plan.experiment.with_("products", enabled=False)
    analysis, climate_uri = open_analysis(experiment.data), f"{plan.model.uri}/climate"
    store_uri = prepare(experiment.data, analysis, climate_uri=climate_uri)
    return Inference.of(experiment, store_uri, plan.model.ensemble).request
