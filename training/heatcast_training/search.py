"""Hyperparameter search: Ray Tune runs the one trainer, and stops the trials that fall behind."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from heatcast.config import Config
from heatcast.errors import UserError
from heatcast.runtime import cluster, storage
from heatcast.runtime.stages import Stage
from heatcast_training.device import compute_device
from heatcast_training.job import TrainingJob
from heatcast_training.ray_train import ray_storage
from heatcast_training.snapshot import Progress
from heatcast_training.trainer import Session


class Domain(Config):
    """One of the three."""

    log_uniform: tuple[PositiveFloat, PositiveFloat] | None = None
    uniform: tuple[float, float] | None = None
    choice: tuple[Any, ...] | None = None

    @model_validator(mode="after")
    def _one(self) -> Self:
        if sum(bool(value) for value in (self.log_uniform, self.uniform, self.choice)) != 1:
            raise ValueError(
                "give one of log_uniform: [low, high], uniform: [low, high] and choice: [values]"
            )
        return self

    def at(self, share: float) -> Any:
        if self.choice:
            return self.choice[int(share * len(self.choice))]
        if self.log_uniform:
            return float(f"{self.log_uniform[0] ** (1 - share) * self.log_uniform[1] ** share:.3g}")
        assert self.uniform
        return float(f"{self.uniform[0] + share * (self.uniform[1] - self.uniform[0]):.4g}")


_RATE_AND_PENALTIES = {
    "training.learning_rate": Domain(log_uniform=(1e-4, 1e-2)),
    "training.loss.l1": Domain(log_uniform=(1e-9, 1e-5)),
    "training.loss.l2": Domain(log_uniform=(1e-9, 1e-4)),
}


class SearchConfig(Config):
    trials: int = Field(8, gt=0, le=10_000)
    space: dict[str, Domain] = Field(
        default_factory=dict
    )  # by config key; empty for the rate and the penalties
    grace_epochs: PositiveInt = 1
    reduction_factor: int = Field(2, ge=2)

    def draw(self, seed: int) -> list[dict[str, Any]]:
        """A Latin hypercube: even a few trials cover each key's range."""
        rng, space = np.random.default_rng(seed), self.space or _RATE_AND_PENALTIES
        shares = {
            key: (rng.permutation(self.trials) + rng.random(self.trials)) / self.trials for key in space
        }
        return [
            {key: domain.at(shares[key][trial]) for key, domain in space.items()}
            for trial in range(self.trials)
        ]


class Trial(Config):
    progress: Progress | None = None
    finished: bool = False  # and so saved as a checkpoint
    error: str | None = None

    @property
    def best_loss(self) -> float:
        return (
            min((epoch.validation_loss for epoch in self.progress.epochs), default=np.inf)
            if self.progress
            else np.inf
        )


class _TuneSession(Session):
    def __init__(self, uri: str) -> None:
        self._uri, self._epochs = uri, 0
        self.device = compute_device()

    def observe(self, progress: Progress) -> None:
        from ray import tune

        if len(progress.epochs) > self._epochs:
            self._epochs, trial = len(progress.epochs), Trial(progress=progress)
            storage.write_json(self._uri, trial)
            tune.report({"validation_loss": trial.best_loss})


def _trial(config: Mapping[str, int], jobs: Sequence[TrainingJob], folder: str) -> None:
    job, uri = jobs[config["trial"]], f"{folder}/{config['trial']}.json"
    stage = job.stage()
    torch.set_num_threads(1)
    try:
        finished = stage.run(lambda: job.carry_out(stage, _TuneSession(uri)), quiet=True)
        storage.write_json(uri, Trial(progress=finished, finished=True))
    except UserError as error:  # a rate that diverges is a result, not a fault
        storage.write_json(uri, Trial(error=str(error)))


def search(jobs: Sequence[TrainingJob], config: SearchConfig) -> list[Trial]:
    stage = Stage.keyed("search", [job.stage().key for job in jobs], config)

    def build() -> list[Trial]:
        _, gpus = cluster.capacity()
        from ray import tune
        from ray.tune.schedulers import ASHAScheduler

        # One epoch beyond the last, so that a trial which gets there is left to save its model.
        last = max(config.grace_epochs, *(job.training.epochs for job in jobs)) + 1
        scheduler = ASHAScheduler(
            max_t=last, grace_period=config.grace_epochs, reduction_factor=config.reduction_factor
        )
        trainable = tune.with_parameters(_trial, jobs=list(jobs), folder=f"{stage.uri}/trials")
        results = tune.Tuner(
            tune.with_resources(trainable, {"cpu": 1, "gpu": min(gpus, 1)}),
            param_space={"trial": tune.grid_search(list(range(len(jobs))))},
            tune_config=tune.TuneConfig(metric="validation_loss", mode="min", scheduler=scheduler),
            run_config=tune.RunConfig(
                name="tune", verbose=0, failure_config=tune.FailureConfig(2), **ray_storage(stage)
            ),
        ).fit()
        if results.errors:
            raise results.errors[0]
        return [
            Trial.model_validate(storage.read_json(f"{stage.uri}/trials/{number}.json"))
            for number in range(len(jobs))
        ]

    return [Trial.model_validate(trial) for trial in stage.run(build, "search")]
