"""Storage and leases on fake-gcs-server, through both of gcsfs's classes."""

import threading
import time
from datetime import timedelta

import fsspec
import numpy as np
import pytest
import zarr
from gcsfs.core import GCSFileSystem
from gcsfs.extended_gcsfs import BucketType, ExtendedGcsFileSystem
from gcsfs.retry import HttpError
from google.auth.exceptions import DefaultCredentialsError

from builders import eventually
from heatcast.errors import UserError
from heatcast.runtime import cancellation, generations, leases, remotes, stages, storage
from heatcast.runtime.leases import Lease, LeaseLostError
from heatcast.runtime.stages import Stage
from heatcast_pipelines.operations import cleaning
from stack import Stack


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("bucket")) as stack:
        yield stack.bucket().environment["STORAGE_EMULATOR_HOST"]


@pytest.fixture(params=[GCSFileSystem, ExtendedGcsFileSystem])
def root(request, emulator, tmp_path, monkeypatch):
    async def flat_layout(*_):  # the emulator lacks the gRPC call that tells this
        return BucketType.NON_HIERARCHICAL

    root = f"gs://heatcast/{tmp_path.name}"
    monkeypatch.setattr(ExtendedGcsFileSystem, "_get_bucket_type", flat_layout)
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", emulator)
    monkeypatch.setenv("HEATCAST_STORAGE", root)
    monkeypatch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", str(request.param is ExtendedGcsFileSystem))
    monkeypatch.setattr(leases, "LEASE_SECONDS", 0.6)
    monkeypatch.setattr(stages, "visited", set())  # or a later test would look for these in the real cloud
    cancellation.requested.clear()
    before = fsspec.get_filesystem_class("gcs")
    for protocol in ("gs", "gcs"):
        fsspec.register_implementation(protocol, request.param, clobber=True)
    assert type(storage.filesystem(root)) is type(storage.zarr_store(root).fs) is request.param
    yield root
    request.param.clear_instance_cache()
    for protocol in ("gs", "gcs"):
        fsspec.register_implementation(protocol, before, clobber=True)


def test_the_class_that_asks_for_a_buckets_layout_is_used_only_when_asked_for(root, monkeypatch):
    monkeypatch.delenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT")
    assert type(storage.filesystem(root)) is type(storage.zarr_store(root).fs) is GCSFileSystem


def test_files_and_stores_come_back_as_they_were_written(root, tmp_path):
    values = np.arange(24.0).reshape(4, 6)
    store = storage.zarr_store(f"{root}/a.zarr", read_only=False)
    zarr.create_array(store, data=values, chunks=(1, 3), shards=(2, 6))
    storage.copy(f"{root}/a.zarr", str(tmp_path / "a.zarr"))
    storage.copy(str(tmp_path / "a.zarr"), f"{root}/b.zarr")
    storage.remove(f"{root}/a.zarr")
    assert storage.names_in(root) == ["b.zarr"]
    np.testing.assert_array_equal(
        zarr.open_array(storage.zarr_store(f"{root}/b.zarr"))[1:3, 2:], values[1:3, 2:]
    )


def test_of_two_runs_that_find_a_dead_holder_one_takes_over(root, monkeypatch):
    uri = f"{root}/lock"
    assert Lease(uri, "dead").try_to_take()
    first, second = Lease(uri, "first"), Lease(uri, "second")
    assert (first.try_to_take(), second.try_to_take()) == (False, False)
    time.sleep(leases.LEASE_SECONDS)
    write_if = generations.write_if

    def overtaken(*arguments):
        monkeypatch.setattr(generations, "write_if", write_if)
        assert first.try_to_take()
        return write_if(*arguments)

    monkeypatch.setattr(generations, "write_if", overtaken)
    assert not second.try_to_take()
    assert storage.read_bytes(uri).startswith(b"first")


def test_renewal_goes_on_after_a_busy_bucket_and_a_lost_reply(root, monkeypatch):
    write_if, calls, enough = generations.write_if, [], threading.Event()

    def unreliable(*arguments):
        calls.append(arguments)
        if len(calls) in (2, 3):
            raise HttpError({"code": 429, "message": "slow down"})
        if len(calls) == 4:  # gcsfs sends it again
            write_if(*arguments)
        if len(calls) == 6:
            enough.set()
        return write_if(*arguments)

    monkeypatch.setattr(generations, "write_if", unreliable)
    assert Stage.keyed("work").run(lambda: enough.wait(60)) is True
    assert storage.names_in(f"{root}/locks") == []
    assert [remotes.is_passing(HttpError({"code": code})) for code in (429, 503, 400)] == [True, True, False]


@pytest.mark.parametrize(
    "use_lease", [lambda: eventually(lambda: cancellation.pause(0), 60), lambda: time.sleep(0.6)]
)
def test_a_run_that_loses_its_lease_stops_and_leaves_the_new_holder_alone(root, use_lease):
    stage = Stage.keyed("work")
    lock = f"{root}/locks/{stage.key}"

    def build():
        storage.write_bytes(lock, b"the new holder")
        use_lease()

    with pytest.raises(LeaseLostError):
        stage.run(build)
    assert (stage.is_complete, storage.read_bytes(lock)) == (False, b"the new holder")


def test_a_pod_with_no_google_identity_reads_a_public_bucket(emulator, monkeypatch, tmp_path):
    """The search for credentials is replaced, and every request goes to the emulator."""

    def no_credentials(*_, **__):
        raise DefaultCredentialsError("none here")

    GCSFileSystem(token="anon", endpoint_url=emulator).pipe_file("heatcast/public", b"open to all")
    monkeypatch.setattr("google.auth.default", no_credentials)
    monkeypatch.setattr("gcsfs.core._location", lambda *_: emulator)
    monkeypatch.setattr(remotes, "_pod_has_google_identity", remotes._pod_has_google_identity.__wrapped__)
    for name in ("STORAGE_EMULATOR_HOST", "GOOGLE_APPLICATION_CREDENTIALS", "HEATCAST_GCS_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("CLOUDSDK_CONFIG", str(tmp_path))
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("HEATCAST_STORAGE", "s3://ours/state")
    assert storage.filesystem("gs://heatcast").base.startswith(emulator)
    assert storage.read_bytes("gs://heatcast/public") == b"open to all"
    monkeypatch.setenv("HEATCAST_STORAGE", "gs://ours/state")
    assert remotes.options("gs://heatcast/public")["token"] == "google_default"
    GCSFileSystem.clear_instance_cache()


def test_the_lease_of_a_killed_run_does_not_hold_off_cleaning_for_ever(root, monkeypatch):
    storage.write_bytes(f"{root}/locks/0123456789abcdef", b"holder")
    with pytest.raises(UserError, match="A run is at work"):
        cleaning.removable(timedelta(days=1))
    monkeypatch.setattr(cleaning, "_DEAD_LEASE_AGE", timedelta(0))
    assert cleaning.removable(timedelta(days=1)) == []
