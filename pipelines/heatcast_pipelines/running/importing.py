"""Registers published checkpoints, and their ensemble, which has no climate yet."""

import re
from collections.abc import Sequence

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.store import StoreSpec
from heatcast.errors import UserError
from heatcast.runtime import tracking
from heatcast.runtime.stages import Stage
from heatcast.sphere.cube import CubedSphere
from heatcast_pipelines.experiments.schema import NAME_PATTERN, Experiment
from heatcast_pipelines.running.mlmodel import register_ensemble
from heatcast_serving.config import PerturbationConfig
from heatcast_serving.ensemble.saved import ENSEMBLE_FORMAT, Ensemble
from heatcast_training.published.package import DATA_KIND, SPLITS
from heatcast_training.published.stage import import_packages
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Checkpoint, ModelSpec, NetworkLayout


def recipe_for(layout: NetworkLayout) -> dict[str, object]:
    """The `data` settings that give a network its inputs."""
    grid: dict[str, object] = {"grid": "source", "face_size": 4}
    if isinstance(layout.grid, CubedSphere):
        grid = {"grid": "cube", "face_size": layout.grid.face_size, "cube_maps": layout.grid.maps}
    variables = tuple(dict.fromkeys(channel.variable for channel in layout.inputs))
    return {"variables": variables, "static": layout.static, "step_hours": layout.step_hours, **grid}


def _check_alike(specs: Sequence[ModelSpec]) -> None:
    def shared(spec: ModelSpec) -> object:
        return spec.model, spec.grid, spec.step_hours

    for spec in specs:
        if shared(spec) != shared(specs[0]) and spec.published and specs[0].published:
            raise UserError(
                f"{spec.published.origin} has other channels, another grid or another network than "
                f"{specs[0].published.origin}, so they make no ensemble. Import each under a name of its own."
            )


def _ensemble(checkpoints: Sequence[Checkpoint], spec: ModelSpec) -> Ensemble:
    assert spec.published
    recipe = DataConfig.model_validate({**recipe_for(spec), "targets": (), "splits": SPLITS})
    trained_on = StoreSpec(
        recipe=recipe,
        source_grid=spec.published.source_grid,
        source_fingerprint=spec.lineage[0].data_fingerprint,
        data_kind=DATA_KIND,
        is_daily=False,
        moments=spec.moments,
    )
    return Ensemble(
        checkpoints=tuple(checkpoints),
        trained_on=trained_on,
        store_uri="",
        outputs=recipe.variables,
        perturbation=PerturbationConfig(method="bred" if spec.published.errors_48h else "none"),
        errors_48h=spec.published.errors_48h,
    )


def import_model(places: Sequence[str], name: str) -> tracking.Version:
    """Importing the same files again gives the same version."""
    if not re.fullmatch(NAME_PATTERN, name):
        raise UserError(f"A model's name may hold letters, digits, '_', '.' and '-', unlike '{name}'.")
    checkpoints = import_packages(places)
    specs = [SavedModel(checkpoint.uri).spec for checkpoint in checkpoints]
    _check_alike(specs)
    key = fingerprint("import", name, [checkpoint.key for checkpoint in checkpoints])
    described = {"heatcast.kind": "import", "data_kind": DATA_KIND}
    with tracking.Run.keyed(
        key, name, {"model": specs[0].model.model_dump(mode="json")}, described
    ).active() as run:
        registered, tags = [], {}
        for checkpoint, spec in zip(checkpoints, specs, strict=True):
            assert spec.published
            tags = spec.published.model_dump(include={"origin", "sha256", "licence"}) | {
                "data_kind": DATA_KIND
            }
            version = run.register(f"{name}-checkpoint", checkpoint.uri, checkpoint.key, tags)
            registered.append(checkpoint.model_copy(update={"version": str(version)}))
        progress.say(tags["licence"])
        versions = " ".join(str(checkpoint.version) for checkpoint in registered)
        stage = Stage.keyed("ensemble", ENSEMBLE_FORMAT, "published", versions, key)
        stage.run(lambda: _ensemble(registered, specs[0]).save(f"{stage.uri}/ensemble"), quiet=True)
        if len(registered) > 1:  # each checkpoint has its own
            del tags["origin"], tags["sha256"]
        tags["checkpoints"] = versions
        return register_ensemble(run, name, f"{stage.uri}/ensemble", stage.key, tags, "2021-06-24 00:00")


def import_if_absent(experiment: Experiment, *, may_download: bool = True) -> None:
    """Bring in the packages that an experiment lists, unless the model that it starts from is registered."""
    name = experiment.parent or experiment.pretrained
    if (
        not (experiment.imports and name)
        or not re.fullmatch(NAME_PATTERN, name)
        or tracking.is_registered(name)
    ):
        return
    if not may_download:
        raise UserError(
            f"The plan needs the model {name}, which is not imported yet. Run the experiment without --dry-run, "
            f"or first: heatcast import {' '.join(experiment.imports)} --name {name}"
        )
    progress.say(f"Registered: {import_model(experiment.imports, name)}")
