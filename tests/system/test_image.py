"""Builds the CPU image with buildah, on a base from debootstrap, so that no registry is needed."""

import os
import shutil
import socket
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]
PACKAGES = "python3,python3-venv,python-is-python3,ca-certificates"
# What each container of the manifests loads as it starts, and the drivers behind its database's address.
SERVICES = """
import os, sqlalchemy, torch
import mlflow.server.auth, flask_wtf, prefect.server.api.server, prefect_kubernetes.worker
import ray.dashboard.modules.job.job_head, ray.serve, ray.train.torch, ray.tune, gcsfs, s3fs, boto3, eccodes
import heatcast_pipelines.dispatch, heatcast_pipelines.serve_app, heatcast_pipelines.flows.deployments
import heatcast_pipelines.operations.backups, heatcast_pipelines.operations.stalled_runs
sqlalchemy.create_engine("postgresql://mlflow@postgres/mlflow")
sqlalchemy.create_engine("postgresql+asyncpg://prefect@postgres/prefect")
os.makedirs(os.environ["PREFECT_UI_STATIC_DIRECTORY"])
print(os.getuid(), os.access(torch.__file__, os.W_OK), torch.version.cuda, gcsfs.GCSFileSystem.__name__)
"""


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


def debian_root(folder):
    if ready := os.environ.get("HEATCAST_TEST_DEBIAN_ROOT"):
        return ready
    run("debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", folder)
    return folder


def pip_mounts():
    """Lets the build use this machine's certificates, package settings and folder of wheels."""
    paths = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pip.conf", os.environ.get("PIP_FIND_LINKS", "")]
    return [f"--volume={path}:{path}:ro" for path in paths if path and Path(path).exists()]


@pytest.fixture
def buildah(tmp_path):
    if os.getuid() or not (shutil.which("buildah") and shutil.which("debootstrap")):
        pytest.skip("needs root, buildah and debootstrap")
    if [name for _, name in socket.if_nameindex()] == ["lo"]:
        pytest.skip("needs the package registries")
    if not version("torch").endswith("+cpu"):
        pytest.skip("needs a pip that finds torch's CPU build")
    command = ["buildah", "--root", tmp_path / "images", "--runroot", tmp_path / "run"]
    yield command
    run(*command, "rm", "--all")
    run(*command, "rmi", "--all", "--force")


def test_the_cpu_image_builds_and_every_service_loads_as_user_1000(buildah, tmp_path):
    base = run(*buildah, "from", "scratch")
    run(*buildah, "copy", base, debian_root(tmp_path / "debian"), "/")
    (tmp_path / "cpu.txt").write_text(f"torch=={version('torch')}\n")  # never gigabytes of CUDA
    run(*buildah, "copy", base, tmp_path / "cpu.txt", "/etc/cpu.txt")
    settings = {name: value for name, value in os.environ.items() if name.startswith("PIP_")}
    settings |= {"PIP_CONSTRAINT": "/etc/cpu.txt", "PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
    run(*buildah, "config", *(f"--env={name}={value}" for name, value in settings.items()), base)
    run(*buildah, "commit", "--rm", base, "localhost/base")

    options = ["--isolation=chroot", "--build-arg=BASE_IMAGE=localhost/base", "--pull-never", *pip_mounts()]
    image = ["--file", REPOSITORY / "infra/Dockerfile", "--target=cpu", "--tag=localhost/heatcast"]
    run(*buildah, "build", *options, *image, REPOSITORY)

    container = run(*buildah, "from", "--pull-never", "localhost/heatcast")
    inside = ["unshare", "--net", *buildah, "run", "--isolation=chroot", container, "--"]
    assert "hindcast" in run(*inside, "heatcast", "--help")
    assert run(*inside, "python", "-c", SERVICES).splitlines()[-1] == "1000 False None GCSFileSystem"
    assert run(*inside, "sh", "-lc", "command -v ray wget").startswith(
        "/opt/heatcast/bin/ray"
    )  # as KubeRay does
