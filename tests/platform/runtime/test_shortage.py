"""Ray's answers are imitated. tests/system/test_head.py asks a real one."""

from types import SimpleNamespace

import pytest

from heatcast.runtime import shortage

HEAD = {"Alive": True, "Resources": {"memory": 8e9}}
WORKER = {"Alive": True, "Resources": {"CPU": 90, "GPU": 8, "memory": 1e12}}


@pytest.mark.parametrize(
    ("workers", "lack"),
    [
        ([WORKER] * 8, None),
        ([WORKER] * 7 + [WORKER | {"Alive": False}], "only 56 of its 64 workers"),
        ([], "no worker"),
    ],
)
def test_a_training_lacks_workers_until_all_its_ranks_have_a_place(workers, lack):
    ray = SimpleNamespace(
        nodes=lambda: [HEAD, *workers], cluster_resources=lambda: {"CPU": 90 * len(workers)}
    )
    with shortage.needing_together(64, {"CPU": 11, "GPU": 1, "memory": 5e9}):
        assert shortage._lack(ray) == lack
