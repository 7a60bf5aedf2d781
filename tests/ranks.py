"""One rank of a two-process training run. A spawned process must be able to import it."""

import torch
import torch.distributed as dist
from safetensors.torch import save_file

from heatcast.data.store import PreparedStore
from heatcast_training.job import TrainingJob
from heatcast_training.tasks.fields import FieldTask
from heatcast_training.trainer import Trainer


def trainer_for(job, session=None):
    store = PreparedStore(job.store_uri)
    encoding, network = job.start(store, "key")
    return Trainer(FieldTask(store, encoding, job.training.loss), network, job.training, job.seed, session)


def main(rank, folder, jobs):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2)
    for name, text in jobs.items():
        weights = trainer_for(TrainingJob.model_validate_json(text)).fit()
        if rank == 0:
            save_file(weights, f"{folder}/{name}.safetensors")
    dist.destroy_process_group()
