"""The stages that train and score the classifier."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from heatcast.config import fingerprint
from heatcast.runtime import storage, tracking
from heatcast.verify import table
from heatcast_pipelines.chain.records import attach_report, log_scores
from heatcast_pipelines.chain.stage import ChainStage, Launcher, Outcome
from heatcast_pipelines.chain.training import lineage_tags, registered
from heatcast_pipelines.planning.plan import Round
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.planning.sizing.results import classifier_score_needs
from heatcast_pipelines.planning.sizing.training import classifier_needs
from heatcast_pipelines.running import steps
from heatcast_serving.scoring.classifier import ClassifierSystem, score_classifiers
from heatcast_training.classifier.fit import ClassifierJob
from heatcast_training.config import TrainingConfig
from heatcast_training.spec import Checkpoint


@dataclass
class TrainClassifier(ChainStage[Sequence[Checkpoint]]):
    """One that has no name to be registered as is only there to compare a fine-tune with."""

    name: str
    round: Round
    training: TrainingConfig
    store: ChainStage[str]
    parents: ChainStage[Sequence[Checkpoint]]
    registered_as: str | None = None
    is_last: bool = False

    @cached_property
    def needs(self) -> ResourceNeeds:
        return classifier_needs(self.name, self.round, self.training)

    def job(self) -> ClassifierJob:
        job = self.round.classifier_job(self.store.result, next(iter(self.parents.result), None))
        return job.model_copy(update={"training": self.training})

    def find(self) -> list[Checkpoint]:
        return [steps.train_classifier(self.job(), self.name)[0]]

    def run(self, launcher: Launcher) -> list[Checkpoint]:
        job = self.job()
        title = f"{'fine-tune' if job.parent else 'train'} {job.spec.event.label}"
        if self.registered_as is None:
            return [launcher.step(steps.train_classifier, job, f"{title} without transfer")[0]]
        tags = lineage_tags(job.store_uri, job.parent)
        sections = {"event", "classifier", "training", "seed"}
        parameters = self.round.experiment.model_dump(mode="json", include=sections)
        key = fingerprint(job.stage().key, launcher.run.run_id)
        with tracking.Run.keyed(key, title, parameters, tags, launcher.run).active() as child:
            checkpoint, curves = launcher.step(steps.train_classifier, job, title)
            child.log_curves(curves)
            return [registered(launcher, checkpoint, self.registered_as, child, tags)]

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        if self.is_last:
            outcome.lines.append(f"Registered: {self.result[0].version}")


@dataclass
class ScoreClassifiers(ChainStage[str]):
    """Gives the folder of the scores and the report."""

    experiment_name: str
    trained: Sequence[TrainClassifier]

    @cached_property
    def needs(self) -> ResourceNeeds:
        return classifier_score_needs([stage.needs for stage in self.trained if stage.registered_as])

    def _systems(self) -> list[ClassifierSystem]:
        return [
            ClassifierSystem(
                system="classifier" if stage.registered_as else "classifier_no_transfer", job=stage.job()
            )
            for stage in self.trained
        ]

    def find(self) -> str:
        return score_classifiers(self._systems())

    def run(self, launcher: Launcher) -> str:
        return launcher.step(steps.score_classifier, self.experiment_name, self._systems())

    def record(self, launcher: Launcher, outcome: Outcome) -> None:
        outputs = {name: f"{self.result}/{name}" for name in ("forecast.zarr", "scores.csv", "report.html")}
        scores = table.from_csv(storage.read_bytes(outputs["scores.csv"]))
        log_scores(launcher.run, scores, "classifier")
        launcher.run.attach(outputs["scores.csv"])
        attach_report(launcher.run, outputs["report.html"])
        outcome.outputs |= outputs
        outcome.lines[:0] = _headline(scores, self.trained[-1].job().spec.data_kind)


def _headline(scores: pd.DataFrame, data_kind: str) -> Iterator[str]:
    shortest = scores["lead_hours"].min()
    rows = scores[(scores["lead_hours"] == shortest) & scores["metric"].isin(["mcc", "distinct_events"])]
    yield f"MCC at a delay of {shortest / 24:g} days on {data_kind}, and the count of distinct events:"
    for row in rows.itertuples():
        yield f"  {row.region:<12}{row.threshold:<8}{row.system:<24}{row.value:>7.3g}"
