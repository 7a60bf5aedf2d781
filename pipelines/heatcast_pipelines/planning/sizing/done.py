"""Finds the stages of a run that are done. It calls the run's own steps, while stages are only looked at."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from heatcast.data.preparing.stage import prepare
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import NotDoneError, only_looking
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.inference import InferencePlan
from heatcast_pipelines.planning.plan import Plan
from heatcast_pipelines.running import registry, steps
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.scoring.classifier import ClassifierSystem, score_classifiers
from heatcast_training.spec import Checkpoint

Result = TypeVar("Result")


def stage_name(kind: str, round_number: int) -> str:
    """Rounds are counted from 0. Those after the first are fine-tunes."""
    if not round_number:
        return kind
    return f"fine-tune {round_number}" if kind == "train" else f"{kind} for fine-tune {round_number}"


@dataclass
class FinishedStages:
    """By the names of the plan's stages."""

    done: Counter[str] = field(default_factory=Counter)  # a round of training counts each checkpoint
    begun_bytes: Counter[str] = field(default_factory=Counter)  # on a local disk, from a run that was stopped

    def look(self, name: str, step: Callable[..., Result], *arguments: object) -> Result | None:
        """The step's result, if its stages are done."""
        try:
            with only_looking():
                result = step(*arguments)
        except NotDoneError as error:
            folder = error.stage.uri
            if not storage.is_remote(folder) and storage.exists(folder):
                self.begun_bytes[name] += storage.filesystem(folder).du(folder)
            return None
        self.done[name] += 1
        return result


def _registered_as(checkpoints: Sequence[Checkpoint]) -> list[Sequence[Checkpoint]]:
    """An ensemble's key holds its checkpoints' versions. The saved ensembles know them, which spares MLflow."""
    folder, keys, found = f"{Settings().storage_root}/ensemble", [own.key for own in checkpoints], []
    for name in storage.names_in(folder):
        with suppress(UserError):  # unfinished
            saved = Ensemble.load(f"{folder}/{name}/ensemble").checkpoints
            if [own.key for own in saved] == keys and saved not in found:
                found.append(saved)
    return list(found)


def _look_at_forecast(
    found: FinishedStages, experiment: Experiment, store_uri: str, ensemble: Ensemble
) -> None:
    experiment, classifier_uri = registry.with_classifier(experiment)
    inference = steps.Inference.of(experiment, store_uri, ensemble)
    if not (made := found.look("model climate", steps.forecast, inference)):
        found.begun_bytes.pop("model climate", 0)
        plain = steps.Inference.of(experiment.with_("model_climate", enabled=False), store_uri, ensemble)
        found.look("forecast", steps.forecast, plain)
        return
    found.done["forecast"] = 1
    uri = None
    if experiment.products.enabled and (
        uri := found.look("products", steps.products, inference, made, classifier_uri)
    ):
        found.look("export", steps.export, uri, experiment.products.exported_starts)
    if scores_uri := found.look("score", steps.score, inference, made):
        found.look("report", steps.report, experiment.name, inference, made, scores_uri, uri)


def _look_at_classifiers(found: FinishedStages, plan: Plan, stores: Sequence[str | None]) -> None:
    entries, parent = [], plan.parents[0] if plan.parents else None
    for number, (own, store_uri) in enumerate(zip(plan.rounds, stores, strict=True)):
        if not store_uri:
            return
        name = stage_name("train", number)
        if parent and own.experiment.classifier.compare_without_transfer:
            job = plan.classifier_without_transfer(own, store_uri)
            found.look(f"{name} without transfer", steps.train_classifier, job, name)
            entries.append(ClassifierSystem(system="classifier_no_transfer", job=job))
        job = own.classifier_job(store_uri, parent)
        if not (trained := found.look(name, steps.train_classifier, job, name)):
            return
        entries.append(ClassifierSystem(system="classifier", job=job))
        parent = trained[0]
    found.look("score", score_classifiers, entries)


def done_in_run(plan: Plan) -> FinishedStages:
    found = FinishedStages()
    stores = [
        found.look(stage_name("prepare", number), prepare, own.experiment.data, own.analysis)
        for number, own in enumerate(plan.rounds)
    ]
    if plan.experiment.is_classifier:
        _look_at_classifiers(found, plan, stores)
        return found

    checkpoints, store_uri = plan.parents, None
    for number, (own, store_uri) in enumerate(zip(plan.rounds, stores, strict=True)):
        if not store_uri:
            return found
        if not own.experiment.trains:
            break
        name, jobs = stage_name("train", number), own.training_jobs(store_uri, checkpoints)
        trained = [found.look(name, steps.train, job, name, 1) for job in jobs]
        checkpoints = [result[0] for result in trained if result]
        if len(checkpoints) < len(jobs):
            return found

    final = plan.experiment
    for versions in _registered_as(checkpoints):
        uri = found.look("calibrate", steps.calibrate, store_uri, versions, *final.calibrating)
        if store_uri and uri:
            _look_at_forecast(found, final, store_uri, Ensemble.load(uri))
            break
    return found


def done_in_inference(plan: InferencePlan) -> FinishedStages:
    found, recipe = FinishedStages(), plan.experiment.data
    climate_uri = f"{plan.model.uri}/climate"
    if store_uri := found.look("prepare", steps.prepare, recipe, plan.analysis.fingerprint, climate_uri):
        _look_at_forecast(found, plan.experiment, store_uri, plan.model.ensemble)
    return found
