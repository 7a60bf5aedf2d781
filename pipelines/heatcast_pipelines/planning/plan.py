"""The plan of a run: each round of training, resolved against its data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from heatcast.config import chosen
from heatcast.data.preparing.analysis import Analysis
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning import classifier, fields
from heatcast_pipelines.planning.data import open_data, with_highs_and_lows
from heatcast_pipelines.planning.forecast import plan_forecast
from heatcast_pipelines.planning.hot_season import with_start_months
from heatcast_pipelines.planning.lineage import Learning, ancestors_of, check_unseen, weights_rest_on
from heatcast_pipelines.planning.products import check_alerts, fitted_products
from heatcast_pipelines.running import registry
from heatcast_pipelines.running.importing import recipe_for
from heatcast_serving.engine.starts import starts_in
from heatcast_training.classifier.fit import ClassifierJob
from heatcast_training.classifier.saved import ClassifierSpec, SavedClassifier
from heatcast_training.job import TrainingJob
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Checkpoint, ModelSpec, NetworkLayout

Until = Literal["prepare", "train", "forecast", "report"]  # the last stage of a run


@dataclass(frozen=True)
class Round:
    experiment: Experiment
    analysis: Analysis

    def learning(self, name: str) -> Learning:
        data = self.experiment.data
        data_kind = data.label or self.analysis.source.data_kind
        return Learning(name, data_kind, self.analysis.fingerprint, chosen(data.splits))

    def training_jobs(self, store_uri: str, parents: Sequence[Checkpoint]) -> list[TrainingJob]:
        """One for each checkpoint. They take the parents in turn."""
        experiment = self.experiment
        return [
            TrainingJob(
                store_uri=store_uri,
                model=experiment.model,
                training=experiment.training,
                seed=experiment.seed + number,
                parent=parents[number % len(parents)] if parents else None,
            )
            for number in range(experiment.training.checkpoints)
        ]

    def classifier_job(self, store_uri: str, parent: Checkpoint | None) -> ClassifierJob:
        experiment = self.experiment
        spec = classifier.classifier_spec(experiment, self.analysis)
        return ClassifierJob(
            store_uri=store_uri,
            spec=spec.model_copy(update={"parent_version": parent and parent.version}),
            training=experiment.training,
            seed=experiment.seed,
            parent=parent,
        )


@dataclass
class Plan:
    rounds: list[Round] = field(default_factory=list)
    parents: Sequence[Checkpoint] = ()  # of the first round
    notes: list[str] = field(default_factory=list)

    @property
    def experiment(self) -> Experiment:
        return self.rounds[-1].experiment


def check_reachable(experiment: Experiment, *more: str | None) -> None:
    """Refuses local files and local storage if the work runs on a cluster, which cannot read them."""
    if experiment.execution.backend == "local":
        return
    if not storage.is_remote(Settings().storage_root):
        raise UserError(
            f"The {experiment.execution.backend} back end needs storage that the cluster can reach. "
            "Set HEATCAST_STORAGE to a gs:// prefix."
        )
    products = experiment.products
    regions = [
        *experiment.scores.regions,
        *products.regions,
        *experiment.event.regions,
        *filter(None, [experiment.data.region]),
    ]
    if products.event:
        regions += products.event.regions
    for uri in (*experiment.data.sources, *(region.geojson for region in regions), *products.files, *more):
        if uri and not storage.is_remote(uri):
            raise UserError(
                f"{uri} is a local path, which the {experiment.execution.backend} back end cannot read. "
                "Copy it to gs://."
            )


def plan(rounds: Sequence[Experiment]) -> Plan:
    """Resolves each round against its data and the round before it.

    With a registered parent, an experiment that has fine-tunes skips its own first round.
    """
    for experiment in rounds:
        check_reachable(experiment)
    registry.with_classifier(rounds[-1])  # refuses a classifier that is not registered
    result, parent = Plan(), None
    if reference := rounds[0].parent or rounds[0].pretrained:
        result.parents = registry.checkpoints_of(reference)
        rounds = rounds[1:] or rounds
        parent = _spec_of(result.parents[0], rounds[0])
        if isinstance(parent, ModelSpec) and parent.published:
            rounds = [_for_published(experiment, parent) for experiment in rounds]
        if not rounds[0].trains:
            assert isinstance(parent, NetworkLayout)
            rounds = [_as_trained(rounds[0], parent, len(result.parents))]
    for number, experiment in enumerate(rounds, 1):
        notes: list[str] = []
        planned, parent = _plan_round(experiment, parent, notes, is_last=number == len(rounds))
        result.notes += [note for note in notes if note not in result.notes]
        result.rounds.append(planned)
    if not result.experiment.trains and result.experiment.products.enabled:
        check_alerts(result.experiment.products, *weights_rest_on(result.parents))
    if not result.experiment.is_classifier:  # a classifier's folds are checked against its parent's
        *earlier, final = (
            planned.learning(f"Round {number}") for number, planned in enumerate(result.rounds, 1)
        )
        check_unseen(final, [*ancestors_of(result.parents), *earlier], result.notes)
        result.notes = list(dict.fromkeys(result.notes))
    return result


def _for_published(experiment: Experiment, parent: ModelSpec) -> Experiment:
    """Any experiment can take a published model, which brings its own variables, grid and constant fields."""
    return experiment.with_("data", **recipe_for(parent), skip_absent=False, daily_mean=False)


def _as_trained(experiment: Experiment, parent: NetworkLayout, checkpoints: int) -> Experiment:
    """The data gives just what the pretrained network reads."""
    variables = tuple(dict.fromkeys(channel.variable for channel in (*parent.inputs, *parent.outputs)))
    experiment = experiment.with_("data", variables=variables, static=parent.static)
    return experiment.model_copy(update={"model": parent.model}).with_("training", checkpoints=checkpoints)


def _plan_round(
    experiment: Experiment, parent: NetworkLayout | ClassifierSpec | None, notes: list[str], *, is_last: bool
) -> tuple[Round, NetworkLayout | ClassifierSpec]:
    """The round, and what it leaves as the next one's parent."""
    if isinstance(parent, NetworkLayout) and experiment.data.step_hours == "auto":
        experiment = experiment.with_("data", step_hours=parent.step_hours)
    recipe, analysis = open_data(experiment.data)
    recipe, analysis = with_highs_and_lows(recipe, analysis)
    experiment = experiment.model_copy(update={"data": recipe})
    notes.append(f"Data: {recipe.label or analysis.source.data_kind}, on a {analysis.grid}")
    if recipe.t2m_is_tasmax:
        notes.append("The source has daily highs, so t2m stands for its tasmax.")
    if experiment.is_classifier:
        assert not isinstance(parent, NetworkLayout)
        experiment = classifier.plan_round(experiment, analysis, parent, notes)
        return Round(experiment, analysis), classifier.classifier_spec(experiment, analysis)

    assert not isinstance(parent, ClassifierSpec)
    experiment = fields.plan_round(experiment, analysis, parent, notes)
    layout = fields.layout_of(experiment, analysis)
    if is_last:
        experiment = with_start_months(experiment, analysis, notes)
        experiment = fitted_products(experiment, experiment.data, analysis, notes)
        calendar, checkpoints = fields.calendar_of(experiment, analysis), experiment.training.checkpoints
        experiment = plan_forecast(experiment, layout, checkpoints, calendar, analysis.grid, notes)
        starts_in("validation", 1, calendar, layout, experiment.forecast)  # calibration needs at least one
    return Round(experiment, analysis), layout


def _spec_of(parent: Checkpoint, experiment: Experiment) -> NetworkLayout | ClassifierSpec:
    if storage.exists(f"{parent.uri}/classifier.json") != experiment.is_classifier:
        raise UserError(
            f"Only one of {parent.version} and the experiment is a classifier. "
            "Fine-tune it with an experiment of its own kind."
        )
    return SavedClassifier(parent.uri).spec if experiment.is_classifier else SavedModel(parent.uri).spec
