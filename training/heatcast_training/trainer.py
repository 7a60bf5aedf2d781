"""The one training loop. It runs alone, or as one rank of a torch.distributed group.

Step n's batch and random numbers depend only on the seed and n, so neither the number of ranks nor a restart
changes what is learnt.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from itertools import islice

import numpy as np
import torch
from torch import Tensor, nn

from heatcast.arrays import Array
from heatcast.config import chosen
from heatcast.data.prepared.samples import prefetched
from heatcast.errors import UserError
from heatcast.times import spread_evenly
from heatcast_training import distribute
from heatcast_training.config import TrainingConfig
from heatcast_training.device import pinned, to_device
from heatcast_training.feeding import BATCHES_AHEAD
from heatcast_training.networks import frozen_names
from heatcast_training.optimisers import learning_rate, make_optimiser
from heatcast_training.snapshot import Epoch, Progress, Snapshot, StoredSnapshot
from heatcast_training.spatial import RowSplit
from heatcast_training.tasks import Batch, Task

# Reading a loss makes the host wait until the device is idle, so losses are read this many at a time.
_STEPS_BETWEEN_CHECKS = 32


class Session:
    """What the loop needs from whatever runs it. This one keeps nothing."""

    device = torch.device("cpu")
    keeps_snapshots = False

    def resume(self) -> StoredSnapshot | None:
        return None

    def save(self, snapshot: Snapshot) -> None:
        """Called on every rank."""

    def observe(self, progress: Progress) -> None:
        """Called after each step and each epoch."""


def _seed(*parts: int) -> int:
    return int(np.random.SeedSequence(parts).generate_state(1)[0])


class Trainer:
    def __init__(
        self,
        task: Task,
        network: nn.Module,
        settings: TrainingConfig,
        seed: int,
        session: Session | None = None,
    ) -> None:
        self.task, self.network, self.settings, self.seed = task, network, settings, seed
        self.session = session or Session()
        self.rank, self.world = distribute.rank_and_world()
        for name in frozen_names(network, settings.freeze):
            network.get_parameter(name).requires_grad_(False)
        # The ranks that share a sample count as one reader of the batch.
        self._reader = self.rank // settings.spatial_ranks
        self._readers = self.world // settings.spatial_ranks
        objective = task.objective(network)
        self._split = RowSplit.among(settings.spatial_ranks) if settings.spatial_ranks > 1 else None
        if self._split:
            self._split.apply_to(objective)
        self.objective = distribute.distribute(objective, network, settings, self.session.device)
        self.parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self.parent = [p.detach().clone() for p in self.parameters] if settings.loss.parent_penalty else []
        self.optimiser = make_optimiser(network, settings)
        self._pass_size = len(self._pass(0))
        wanted = chosen(settings.samples_per_epoch)
        self.steps_per_epoch = max(
            1, (wanted if isinstance(wanted, int) else self._pass_size) // settings.batch_size
        )
        self.progress = Progress(total_steps=settings.epochs * self.steps_per_epoch)
        self.best: dict[str, Tensor] = {}
        self._unchecked: list[Tensor] = []  # for each of the latest steps: its loss and its gradient's norm

    def fit(self) -> dict[str, Tensor]:
        """Train until the last epoch or an early stop, and give rank 0 the weights that validated best."""
        if snapshot := self.session.resume():
            self.progress, self.best = snapshot.progress, snapshot.restore(self.network, self.optimiser)
        while not self._finished():
            self._train_epoch()
            self._end_epoch()
        return distribute.on_first_rank(self.best, self.session.device)

    def _train_epoch(self) -> None:
        """Take the steps that are left of the current epoch."""
        self.objective.train()
        end = (len(self.progress.epochs) + 1) * self.steps_per_epoch
        steps = range(self.progress.step, end)
        batches = prefetched(lambda part: self._load(*part), self._samples(steps), BATCHES_AHEAD)
        with closing(batches):
            for _ in steps:
                self._step(islice(batches, self.settings.accumulation_steps))
                done = self.progress.step
                is_saved = done % self.settings.save_every_steps == 0 and done < end
                if is_saved or done == end or len(self._unchecked) == _STEPS_BETWEEN_CHECKS:
                    self._check_losses()
                self.session.observe(self.progress)
                if is_saved:
                    self._save()

    def _finished(self) -> bool:
        done, settings = len(self.progress.epochs), self.settings
        stalled = done >= max(settings.min_epochs, 1) and done - self.progress.best_epoch >= settings.patience
        return done >= settings.epochs or stalled

    def _pass(self, number: int) -> Array:
        return self.task.epoch(np.random.default_rng([self.seed, number]))

    def _samples(self, steps: range) -> Iterator[tuple[Array, int, float]]:
        """This rank's samples for each accumulation step, with their seed and the share of the steps before.

        Batches are cut from an endless chain of shuffled passes over the data.
        """
        size, passes = self.settings.batch_size, dict[int, Array]()
        for step in steps:
            numbers, rows = np.divmod(np.arange(step * size, (step + 1) * size), self._pass_size)
            passes = {n: passes[n] if n in passes else self._pass(n) for n in set(numbers.tolist())}
            batch = np.stack(
                [passes[number][row] for number, row in zip(numbers.tolist(), rows, strict=True)]
            )
            for part in np.split(batch[self._reader :: self._readers], self.settings.accumulation_steps):
                yield part, _seed(self.seed, step), step / self.progress.total_steps

    def _load(self, samples: Array, seed: int, share_done: float = 1.0) -> Batch:
        """A batch that is ready for the device to fetch. This runs in the background."""
        batch = self.task.load(samples, seed, share_done)
        if self._split:
            batch = {name: self._split.rows_of(values) for name, values in batch.items()}
        return {name: pinned(values, self.session.device) for name, values in batch.items()}

    def _losses(self, batch: Batch) -> Tensor:
        device = self.session.device
        on_device = {name: to_device(values, device) for name, values in batch.items()}
        with distribute.mixed_precision(device, self.settings.precision):
            losses: Tensor = self.objective(on_device)
        return losses

    def _learning_rate(self, step: int) -> float:
        return learning_rate(self.settings, step, self.progress.total_steps)

    def _step(self, batches: Iterator[Batch]) -> None:
        """One update from the batches of its accumulation steps. Nothing here waits for the device."""
        step, parts = self.progress.step, self.settings.accumulation_steps
        total = torch.zeros((), device=self.session.device)
        torch.manual_seed(_seed(self.seed, step, self.rank))
        for number, batch in enumerate(batches, 1):
            with distribute.deferring_sync(self.objective, number < parts):
                loss = self._losses(batch).mean() / parts
                loss.backward()
            total += loss.detach()
        self._add_penalties()
        norm = nn.utils.clip_grad_norm_(
            self.parameters, self.settings.max_gradient_norm or math.inf, foreach=True
        )
        self._unchecked.append(torch.stack([total, distribute.gathered(norm)]))
        self.optimiser.param_groups[0]["lr"] = self._learning_rate(step)
        self.optimiser.step()
        self.optimiser.zero_grad()
        self.progress.step += 1

    def _check_losses(self) -> None:
        """Add the latest steps' losses to the progress, and stop at the first that is not finite."""
        sums = distribute.summed(torch.stack(self._unchecked)).tolist()
        first_step = self.progress.step - len(sums) + 1
        self._unchecked.clear()
        for step, (loss, norm) in enumerate(sums, first_step):
            self._require_finite(loss + norm, "The loss", step)
            self.progress.loss_sum += loss / self.world

    @torch.no_grad()
    def _add_penalties(self) -> None:
        """As gradients, so that they work on shards too. L1 and L2 spare biases and other vectors."""
        loss = self.settings.loss
        for number, parameter in enumerate(self.parameters):
            if parameter.grad is None:
                continue
            if (loss.l1 or loss.l2) and parameter.ndim > 1:
                parameter.grad += loss.l1 * parameter.sign() + 2 * loss.l2 * parameter
            if self.parent:
                parameter.grad += 2 * loss.parent_penalty * (parameter - self.parent[number])

    def _require_finite(self, value: float, what: str, step: int) -> None:
        if not math.isfinite(value):
            raise UserError(
                f"{what} turned NaN or infinite at step {step}. Lower training.learning_rate, or set "
                "training.max_gradient_norm."
            )

    @torch.no_grad()
    def validation_loss(self) -> float:
        self.objective.eval()
        samples = spread_evenly(self.task.validation(), self.settings.validation_samples)
        size = self.settings.batch_size // self.settings.accumulation_steps
        # Every rank makes the same calls; the repeats that fill the last batch count for nothing.
        batches = np.arange(math.ceil(len(samples) / size) * size).reshape(-1, size)
        padded = batches[:, self._reader :: self._readers]
        total = torch.zeros((), dtype=torch.float64, device=self.session.device)
        loaded = prefetched(
            lambda rows: self._load(samples[rows % len(samples)], self.seed), padded, BATCHES_AHEAD
        )
        for rows, batch in zip(padded, loaded, strict=True):
            total += self._losses(batch)[: int(np.sum(rows < len(samples)))].sum()
        distribute.reshard(self.objective)
        return float(distribute.summed(total)) / (len(samples) * self.settings.spatial_ranks)

    def _end_epoch(self) -> None:
        progress = self.progress
        epoch = Epoch(
            train_loss=progress.loss_sum / self.steps_per_epoch,
            validation_loss=self.validation_loss(),
            learning_rate=self._learning_rate(progress.step - 1),
        )
        self._require_finite(epoch.validation_loss, "The validation loss", progress.step)
        progress.epochs.append(epoch)
        progress.loss_sum = 0.0
        if progress.best_epoch == len(progress.epochs) or self.settings.keep == "last":
            self.best = distribute.kept_on_host(self.network)
        self._save()
        self.session.observe(progress)

    def _save(self) -> None:
        if self.session.keeps_snapshots:
            self.session.save(Snapshot.take(self.progress, self.network, self.optimiser, self.best))
