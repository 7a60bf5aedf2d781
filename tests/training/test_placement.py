from types import SimpleNamespace

import pytest

from heatcast.errors import UserError
from heatcast.runtime import cluster
from heatcast_training.config import TrainingConfig
from heatcast_training.ray_train import Placement


def test_jobs_run_side_by_side_only_as_far_as_the_nodes_memory_goes(monkeypatch):
    nodes = [{"Alive": True, "Resources": {"CPU": 8, "memory": 10e9}}] * 2
    ray = SimpleNamespace(nodes=lambda: nodes, cluster_resources=lambda: {"CPU": 16})
    monkeypatch.setattr(cluster, "connect", lambda: ray)
    settings = TrainingConfig(workers=2)
    assert Placement.fitting(settings, 8, 0).side_by_side == 8
    assert Placement.fitting(settings, 8, 4_000_000_000) == Placement(2, 4, False, 4_500_000_000)
    with pytest.raises(UserError, match=r"12\.5 GB for each of 2 workers.*training\.cache_gb"):
        Placement.fitting(settings, 8, 12_000_000_000)
