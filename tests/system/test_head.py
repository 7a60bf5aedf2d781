"""Ray as a driver meets it: the embedded cluster, and a head that has no workers."""

import os
import subprocess
import sys

EMBEDDED = """
import os, subprocess, sys
from heatcast.runtime import cluster
address = cluster.connect().get_runtime_context().gcs_address
ask = f"import ray; ray._raylet.GcsClient({address!r}).internal_kv_keys(b'', None, timeout=20)"
for token in ({"RAY_AUTH_MODE": "disabled"}, {"RAY_AUTH_TOKEN": "a guess"}):
    done = subprocess.run([sys.executable, "-c", ask], env=os.environ | token, capture_output=True, text=True)
    print("REFUSED" if "Authentication" in done.stderr else done.stderr[-500:])
print("OWN", next(cluster.ray_map(abs, [-1], "a task")))
cluster.disconnect()
cluster.remove_scratch()
"""
TWICE = """
from heatcast.runtime import cluster
for number in (1, 2):
    print("ANSWER", next(cluster.ray_map(abs, [-number], "a task")))
    cluster.disconnect()
    cluster.remove_scratch()
"""
AFTER_THE_USERS_RAY = """
from heatcast.runtime import cluster, offline
offline.switch_off_reporting()
import ray
for start in ("own", "heatcast's", "own"):
    if start == "own":
        ray.init(address="local", include_dashboard=False, object_store_memory=100_000_000)
    print("ANSWER", next(cluster.ray_map(abs, [-1], "a task")))
    cluster.disconnect()
    cluster.remove_scratch()
"""
NO_WORKERS = """
import queue, ray
from heatcast.runtime import shortage
ray.init(address="local", num_cpus=0, include_dashboard=False, object_store_memory=100_000_000)
complaints = queue.Queue()
for ask, withdraw in (
    (lambda: ray.util.placement_group([{"CPU": 1}]), ray.util.remove_placement_group),
    (ray.remote(lambda: 1).remote, ray.cancel),
):
    shortage.watch_for_workers(complaints.put)
    try:
        print("TOO EARLY", complaints.get(timeout=6))
    except queue.Empty:
        pending = ask()
        print(complaints.get(timeout=60))
        withdraw(pending)
"""
PARTLY_THERE = """
import queue, ray
from heatcast.runtime import shortage
ray.init(address="local", num_cpus=4, num_gpus=3, include_dashboard=False, object_store_memory=100_000_000)
complaints = queue.Queue()
shortage.watch_for_workers(complaints.put)
for ranks, seconds in ((3, 6), (4, 60)):
    with shortage.needing_together(ranks, {"CPU": 1, "GPU": 1}):
        try:
            print(ranks, complaints.get(timeout=seconds))
        except queue.Empty:
            print(ranks, "in peace")
"""


def output_of(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_embedded_ray_obeys_nobody_who_lacks_its_token():
    output = output_of(EMBEDDED)
    assert (output.count("REFUSED"), "OWN 1" in output) == (2, True), output


def test_one_process_starts_ray_twice():
    output = output_of(TWICE)
    assert ("ANSWER 1" in output, "ANSWER 2" in output) == (True, True), output


def test_a_process_may_start_a_ray_of_its_own_before_and_after(tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    assert output_of(AFTER_THE_USERS_RAY, HOME=str(tmp_path)).count("ANSWER 1") == 3


def test_a_driver_that_works_alone_is_left_in_peace_but_work_that_gets_no_worker_is_not(tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray probes for a cloud's metadata server
    pool = '{"workers": 1, "cpus": 1, "gpus": 0, "wait_minutes": 0.07}'
    output = output_of(NO_WORKERS, HEATCAST_POOL=pool, HOME=str(tmp_path))
    assert (output.count("got no worker"), "TOO EARLY" in output) == (2, False), output


def test_a_training_that_gets_only_some_of_its_gpus_gives_up(tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    pool = '{"workers": 4, "cpus": 1, "gpus": 1, "wait_minutes": 0.07}'
    output = output_of(PARTLY_THERE, HEATCAST_POOL=pool, HOME=str(tmp_path))
    assert ("3 in peace" in output, "4 The job got only 3 of its 4 workers" in output) == (True, True), output
