"""Plans the commands that are one chain. The command line and the deployed flows both come through here, once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from heatcast import __version__
from heatcast.runtime import storage, tracking
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast.runtime.settings import Settings
from heatcast_pipelines.chain.commands import fitted_to_disk, inference_chain, trial_chain
from heatcast_pipelines.chain.stage import Chain
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.inference import InferencePlan, plan_inference
from heatcast_pipelines.planning.plan import Plan, Until, plan
from heatcast_pipelines.planning.search import plan_trials
from heatcast_pipelines.running.publish import RESULT_NAMES, check_out
from heatcast_pipelines.running.registry import registered_ensemble


@dataclass(frozen=True)
class PlannedCommand:
    chain: Chain
    open_run: Callable[[], tracking.Run | None]  # in MLflow


def run_for(
    experiment: Experiment,
    kind: str,
    data_kind: str,
    data_fingerprint: str,
    *more: object,
    tags: Mapping[str, str] | None = None,
) -> tracking.Run:
    """The same settings on the same data are one MLflow run, however often it is resumed."""
    parameters = experiment.model_dump(
        mode="json", exclude={"execution", "search", "hindcast", "live", "promotion", "description"}
    )
    key = lasting_fingerprint(kind, parameters, data_fingerprint, Settings().storage_root, more)
    described = {
        "heatcast.kind": kind,
        "heatcast.version": __version__,
        "data_kind": data_kind,
        "data_fingerprint": data_fingerprint,
        **(tags or {}),
    }
    run = tracking.Run.keyed(key, experiment.name, parameters, described)
    run.log_data(data_kind, data_fingerprint, experiment.data.sources)
    return run


def results_folder(out: str | None) -> str | None:
    """Refuses one in which publishing would destroy something of the user's."""
    if not out:
        return None
    check_out(folder := storage.absolute(out), RESULT_NAMES)
    return folder


def planned_run(rounds: list[Experiment], until: Until, out: str | None) -> PlannedCommand:
    folder = results_folder(out if until in ("forecast", "report") else None)
    fitted, chain = fitted_to_disk(plan(rounds), until, folder)
    if until == "prepare":
        return PlannedCommand(chain, lambda: None)
    final, source = fitted.experiment, fitted.rounds[-1].analysis.source
    data_kind = final.data.label or source.data_kind
    earlier = [planned.experiment for planned in fitted.rounds[:-1]]
    return PlannedCommand(
        chain, partial(run_for, final, "run", data_kind, source.fingerprint, earlier, fitted.parents)
    )


def inference_run(planned: InferencePlan, kind: str) -> tracking.Run:
    final, source, version = planned.experiment, planned.analysis.source, str(planned.model.version)
    data_kind, tags = final.data.label or source.data_kind, {"ensemble_version": version}
    return run_for(final, kind, data_kind, source.fingerprint, version, tags=tags)


def planned_inference(settings: Experiment, model: str, out: str | None, *, scored: bool) -> PlannedCommand:
    folder, planned = results_folder(out), plan_inference(settings, registered_ensemble(model))
    chain = inference_chain(planned, folder, scored=scored)
    return PlannedCommand(chain, partial(inference_run, planned, "batch-inference"))


def planned_search(
    experiment: str, sources: Sequence[str], overrides: Sequence[str]
) -> list[tuple[dict[str, Any], Plan]]:
    """The drawn settings of each trial, with its plan. Every trial must fit."""
    trials = plan_trials(experiment, sources, overrides)
    for _, trial in trials:
        trial_chain(trial).estimate.require_fit()
    return trials
