"""Each limit refuses its input within a cap on memory and on processor time."""

import json
import os
import resource
import subprocess
import zipfile

import pytest

from builders import HEATCAST

MEMORY_BYTES, PROCESSOR_SECONDS = 3 << 29, 30
ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 20))


def refusal(*arguments):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
        resource.setrlimit(resource.RLIMIT_CPU, (PROCESSOR_SECONDS, PROCESSOR_SECONDS))

    done = subprocess.run(
        [HEATCAST, *map(str, arguments)],
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        preexec_fn=cap,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2, done.stderr[-2000:]
    return done.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [("# padding\n" * 200_000, "MB"), ("a: " + "[" * 100_000, "levels"), (ALIASES, "values")],
    ids=["size", "depth", "aliases"],
)
def test_yaml(tmp_path, text, message):
    (tmp_path / "big.yaml").write_text(text)
    assert message in refusal("run", tmp_path / "big.yaml")


@pytest.mark.parametrize(("files", "megabytes", "message"), [(1, 2000, "expand"), (10_001, 0, "files")])
def test_zip(tmp_path, files, megabytes, message):
    with zipfile.ZipFile(tmp_path / "download.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(files):
            with archive.open(f"{number}.nc", "w") as member:
                for _ in range(megabytes):
                    member.write(bytes(1_000_000))
    assert message in refusal("inspect", tmp_path / "download.zip")


@pytest.mark.parametrize(("vertices", "message"), [(1_000_001, "vertices"), (7_000_000, "MB")])
def test_polygon(source, tmp_path, vertices, message):
    ring = [[0, 0], [10, 0], [10, 10]] + [[0, 0]] * (vertices - 3)
    (path := tmp_path / "region.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    regions = f"scores.regions=[{{name: big, geojson: {path}}}]"
    assert message in refusal("run", "quick", "--source", source, "--set", regions)


@pytest.mark.parametrize(
    ("setting", "message"), [("training.checkpoints=6", "members"), ("forecast.max_output_gb=100", "summary")]
)
def test_requested_output(source, setting, message):
    assert message in refusal(
        "run", "quick", "--source", source, "--set", "forecast.vectors=99999", "--set", setting
    )
