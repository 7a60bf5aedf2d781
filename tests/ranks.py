"""Training on several ranks. A spawned process must be able to import what it runs."""

from contextlib import suppress

import torch
import torch.distributed as dist
from safetensors.torch import save_file

from heatcast.data.prepared.store import PreparedStore
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training import distribute
from heatcast_training.models import SFNO
from heatcast_training.network_size import _Meter
from heatcast_training.snapshot import StoredSnapshot
from heatcast_training.spatial import RowSplit
from heatcast_training.tasks.fields import FieldTask
from heatcast_training.trainer import Session, Trainer


def changed(job, **values):
    return job.model_copy(
        update={"training": type(job.training).model_validate(job.training.model_dump() | values)}
    )


def trainer_for(job, session=None):
    store = PreparedStore(job.store_uri)
    encoding, network = job.start(store, "key")
    return Trainer(FieldTask(store, encoding, job.training.loss), network, job.training, job.seed, session)


class Breaking(Session):
    keeps_snapshots = True

    def __init__(self, folder, break_at=None):
        self.folder, self.break_at = folder, break_at

    def resume(self):
        return StoredSnapshot(self.folder) if (self.folder / "progress.json").exists() else None

    def save(self, snapshot):
        snapshot.write(self.folder)

    def observe(self, progress):
        if progress.step == self.break_at:
            raise InterruptedError


class Moving(Breaking):
    """Resumes from one folder and saves to another, since Ray Train gives each snapshot its own."""

    def __init__(self, earlier, folder, break_at=None):
        super().__init__(folder, break_at)
        self.earlier = earlier

    def resume(self):
        return StoredSnapshot(self.earlier)


def _save_on_first_rank(tensors, path):
    if distribute.rank_and_world()[0] == 0:
        save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, path)


def fit(job, path, session=None):
    """Save the trained weights, unless the session breaks off."""
    with suppress(InterruptedError):
        _save_on_first_rank(trainer_for(job, session).fit(), path)


def first_step(job, path):
    """Save the loss and the gradients of one step, and the validation loss after it."""
    trainer, gradients = trainer_for(changed(job, epochs=1, samples_per_epoch=job.training.batch_size)), {}

    def keep_gradients(*_):
        for name, parameter in trainer.network.named_parameters():
            gradients[name] = distribute.gathered(parameter.grad).clone()

    trainer.optimiser.register_step_pre_hook(keep_gradients)
    trainer.fit()
    (epoch,) = trainer.progress.epochs
    _save_on_first_rank(gradients | {"losses": torch.tensor([epoch.train_loss, epoch.validation_loss])}, path)


def activation_bytes(path):
    """Save the most that a rank's real tensors take at once, in a forward and a backward pass."""
    grid = LatLonGrid.regular(97, 192, poles=True)
    network = SFNO(8, 8, grid=grid, scale_factor=2, width=32, blocks=8)
    fields = torch.randn(1, 8, *grid.shape)
    if (world := distribute.rank_and_world()[1]) > 1:
        split = RowSplit.among(world)
        split.apply_to(network)
        fields = split.rows_of(fields)
    for parameter in network.parameters():
        parameter.grad = torch.zeros_like(parameter)
    held = [
        *network.parameters(),
        *network.buffers(),
        *(parameter.grad for parameter in network.parameters()),
    ]
    with _Meter(held) as meter:
        network(fields).square().sum().backward()
    most = torch.tensor(meter.peak_bytes)
    if world > 1:
        dist.all_reduce(most, dist.ReduceOp.MAX)
    _save_on_first_rank({"bytes": most}, path)


def _main(rank, world, folder, calls):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/rendezvous-{world}", rank=rank, world_size=world)
    for call in calls:
        call()
    dist.destroy_process_group()


def run(world, folder, calls):
    """Make each call on so many ranks."""
    torch.multiprocessing.spawn(_main, (world, str(folder), calls), nprocs=world)
