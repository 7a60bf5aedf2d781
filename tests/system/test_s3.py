"""Sources and storage in S3, on SeaweedFS's server."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from builders import experiment_file, heatcast, weather
from heatcast.data import open_source
from heatcast.runtime import generations, storage
from heatcast.runtime.byte_ranges import ByteRange, read_ranges
from heatcast.runtime.processes import environment
from heatcast.verify.table import from_csv
from stack import Stack, free_port

KEY, SECRET = "tester", "tester-secret"


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    if not (weed := shutil.which("weed")):
        pytest.skip("SeaweedFS is not installed")
    folder = tmp_path_factory.mktemp("s3")
    user = {"name": KEY, "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    (folder / "users.json").write_text(json.dumps({"identities": [user]}))
    ports = {
        f"{part}.port{kind}": free_port()
        for part in ("master", "volume", "filer", "s3")
        for kind in ("", ".grpc")
    }
    url = f"http://127.0.0.1:{ports['s3.port']}"
    command = f"{weed} server -dir={folder} -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false"
    command += f" -s3 -s3.config={folder}/users.json -s3.port.iceberg=0 -master.volumeSizeLimitMB=256"
    command += "".join(f" -{name}={port}" for name, port in ports.items())
    with (
        Stack(folder / "stack") as stack,
        environment(AWS_ENDPOINT_URL=url, AWS_ACCESS_KEY_ID=KEY, AWS_SECRET_ACCESS_KEY=SECRET),
    ):
        stack.start("s3", command, f"{url}/status")
        stack.wait()
        storage.filesystem("s3://heatcast").mkdir("heatcast")
        yield "s3://heatcast"


def test_only_the_writer_who_knows_the_generation_wins(bucket):
    uri = f"{bucket}/lock"
    first = generations.write_if(uri, b"first", generations.ABSENT)
    assert generations.write_if(uri, b"late", generations.ABSENT) is None
    second = generations.write_if(uri, b"second", first)
    assert generations.write_if(uri, b"late", first) is None
    generations.remove_if(uri, first)
    assert generations.read(uri) == (b"second", second)
    assert read_ranges([ByteRange(uri, 2, 4), ByteRange(uri, 50, 60)]) == [b"co", b""]
    generations.remove_if(uri, second)
    assert generations.read(uri) == (b"", generations.ABSENT)


def test_files_globs_and_stores_are_read(bucket, source, tmp_path):
    weather().to_zarr(tmp_path / "a.zarr")
    storage.copy(str(tmp_path / "a.zarr"), f"{bucket}/a.zarr")
    storage.copy(str(source), f"{bucket}/files/a.nc")
    for name in ("a.zarr", "files", "files/*.nc"):
        np.testing.assert_array_equal(open_source(f"{bucket}/{name}")["t2m"], weather()["t2m"])
    refused = heatcast("inspect", f"{bucket}/a.zarr", status=2, AWS_SECRET_ACCESS_KEY="wrong")
    assert "your access" in refused.stderr


def test_a_run_in_the_bucket_scores_as_one_on_disk(bucket, source, tmp_path):
    storage.copy(str(source), remote_source := f"{bucket}/weather.nc")
    run = "run", experiment_file(tmp_path, source, training={"checkpoints": 1})
    in_bucket = {"HEATCAST_HOME": str(tmp_path / "remote"), "HEATCAST_STORAGE": f"{bucket}/stages"}
    heatcast(*run, f"--source={remote_source}", f"--out={bucket}/out", **in_bucket)
    heatcast(*run, f"--out={tmp_path}/out", HEATCAST_HOME=str(tmp_path / "local"))
    actual, expected = (from_csv(storage.read_bytes(f"{root}/out/scores.csv")) for root in (bucket, tmp_path))
    pd.testing.assert_frame_equal(actual, expected)

    assert "checkpoint/" in heatcast("clean", "--older-than=0d", "--yes", **in_bucket).stdout
    assert storage.files_in(f"{bucket}/stages/checkpoint") == {}
    assert json.loads(heatcast("list", "--json", **in_bucket).stdout)["stages"] == []
