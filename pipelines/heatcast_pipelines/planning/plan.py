"""The plan of a run: each round of training, resolved against its data."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from heatcast.data.analysis import Analysis
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning import classifier, fields
from heatcast_pipelines.planning.data import open_data
from heatcast_pipelines.planning.forecast import plan_forecast
from heatcast_pipelines.running import registry
from heatcast_serving.engine.starts import starts_in
from heatcast_training.classifier.saved import ClassifierSpec, SavedClassifier
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Checkpoint, Layout


@dataclass(frozen=True)
class Round:
    experiment: Experiment
    analysis: Analysis


@dataclass
class Plan:
    rounds: list[Round] = field(default_factory=list)
    parents: Sequence[Checkpoint] = ()  # of the first round
    notes: list[str] = field(default_factory=list)

    @property
    def experiment(self) -> Experiment:
        return self.rounds[-1].experiment


def check_reachable(experiment: Experiment, *more: str | None) -> None:
    """A cluster cannot read this machine's files."""
    if experiment.execution.backend == "local":
        return
    if not storage.is_remote(Settings().storage_root):
        raise UserError(
            f"The {experiment.execution.backend} back end needs storage that the cluster can reach. "
            "Set HEATCAST_STORAGE to a gs:// prefix."
        )
    regions = (
        *experiment.scores.regions,
        *experiment.products.regions,
        *experiment.event.regions,
        *(experiment.products.event.regions if experiment.products.event else ()),
    )
    for uri in (*experiment.data.sources, *(region.geojson for region in regions), *more):
        if uri and not storage.is_remote(uri):
            raise UserError(
                f"{uri} is a local path, which the {experiment.execution.backend} back end cannot read. "
                "Copy it to gs://."
            )


def plan(rounds: Sequence[Experiment]) -> Plan:
    """With a registered parent, an experiment that has fine-tunes skips its own first round."""
    for experiment in rounds:
        check_reachable(experiment)
    registry.with_classifier(rounds[-1])
    result, parent = Plan(), None
    if reference := rounds[0].parent:
        result.parents, rounds = registry.checkpoints_of(reference), rounds[1:] or rounds
        parent = _spec_of(result.parents[0], rounds[0])
    for number, experiment in enumerate(rounds, 1):
        if isinstance(parent, Layout) and experiment.data.step_hours == "auto":
            experiment = experiment.with_("data", step_hours=parent.step_hours)
        recipe, analysis = open_data(experiment.data)
        experiment, notes = experiment.model_copy(update={"data": recipe}), list[str]()
        notes.append(f"Data: {recipe.label or analysis.source.data_kind}, on a {analysis.grid}")
        if experiment.is_classifier:
            assert not isinstance(parent, Layout)
            experiment = classifier.plan_round(experiment, analysis, parent, notes)
            parent = classifier.classifier_spec(experiment, analysis)
        else:
            assert not isinstance(parent, ClassifierSpec)
            experiment = fields.plan_round(experiment, analysis, parent, notes)
            parent = fields.layout_of(experiment, analysis)
            if number == len(rounds):
                calendar = fields.calendar_of(experiment, analysis)
                experiment = plan_forecast(
                    experiment, parent, experiment.training.checkpoints, calendar, analysis.grid, notes
                )
                starts_in("validation", 1, calendar, parent, experiment.forecast)
        result.notes += [note for note in notes if note not in result.notes]
        result.rounds.append(Round(experiment, analysis))
    return result


def _spec_of(parent: Checkpoint, experiment: Experiment) -> Layout | ClassifierSpec:
    if storage.exists(f"{parent.uri}/classifier.json") != experiment.is_classifier:
        raise UserError(
            f"Only one of {parent.version} and the experiment is a classifier. "
            "Fine-tune it with an experiment of its own kind."
        )
    return SavedClassifier(parent.uri).spec if experiment.is_classifier else SavedModel(parent.uri).spec
