"""Runs a whole experiment on ERA5's grid as a user would, and sets what it took beside what --dry-run said.

python benchmarks/full_grid.py quick --source a.nc --source b.nc [--set forecast.vectors=20]
python benchmarks/full_grid.py overlay      # the GKE overlay's experiment, on generated data
python benchmarks/full_grid.py hens
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import arco_like
import yaml
from watching import Watched, watch

HEATCAST = str(Path(sys.executable).with_name("heatcast"))
OVERLAY = Path(__file__).parents[1] / "infra/overlays/gke"


@dataclass(frozen=True)
class Generated:
    """An experiment on generated data, with what is cut so that two cores finish it."""

    experiment: str
    pools: Path
    variables: tuple[str, ...]  # of the store
    days: tuple[int, int, int]  # to train, validate and test on
    cuts: tuple[str, ...]

    def periods(self) -> list[str]:
        first, splits = arco_like.FIRST_DAY, {}
        for split, days in zip(("train", "validation", "test"), self.days, strict=True):
            splits[split] = [str(first), str(first + days - 1)]
            first = first + days
        return ["data.period=null", f"data.splits={json.dumps(splits)}"]


CASES = {
    "overlay": Generated(
        str(OVERLAY / "experiment.yaml"),
        OVERLAY / "execution.yaml",
        ("2m_temperature", "geopotential", "land_sea_mask", "geopotential_at_surface"),
        (4, 10, 10),
        (
            "model.options={widths: [8, 8]}",
            "training={checkpoints: 2, epochs: 1, min_epochs: 0, batch_size: 2, validation_samples: 4}",
            "forecast={starts: 2, vectors: 2}",
            "calibration.starts=2",
        ),
    ),
    "hens": Generated(
        "hens",
        OVERLAY / "execution-large.yaml",
        (*arco_like.SURFACE, *arco_like.ON_LEVELS),
        (2, 16, 16),
        (
            "data={harmonics: 0, percentiles: [95]}",
            "model.options={preset: small, scale_factor: 20, width: 4, blocks: 2}",
            "training={checkpoints: 1, epochs: 1, samples_per_epoch: 2, validation_samples: 1, cache_gb: 0.5}",
            "training={batch_size: 1, workers: 1, sharded: false}",
            "forecast={starts: 1, vectors: 1}",
            # The members of an untrained network converge, and widening them again would break physical bounds.
            "calibration={starts: 1, corrects: [bias, slope]}",
            # The network runs on the whole globe. One start's summary of all of it would be over 30 GB.
            "forecast.region={south: 30, north: 61.75}",
        ),
    ),
}


def _gb(count: float | None) -> str:
    return "-" if count is None else f"{count / 1e9:.2f}"


def _beside(what: str, measured: float, planned: float) -> str:
    return (
        f"{what}: {_gb(measured)} GB; planned {_gb(planned)} GB, which is {planned / measured:.2f} times that"
    )


def table(watched: Watched, plan: dict[str, Any]) -> Iterator[str]:
    planned = {row["stage"]: row for row in plan["stages"]}
    rows = [["stage", "seconds", "all GB", "planned", "driver GB", "worker GB", "planned", "disk GB"]]
    for stage, usage in watched.stages.items():
        estimate = planned.get(stage)
        worker_bytes = estimate and estimate["host_memory_bytes"] + estimate["device_memory_bytes"]
        sizes = (
            usage.all_bytes,
            estimate and estimate["peak_memory_bytes"],
            usage.driver_bytes,
            usage.worker_bytes,
            worker_bytes,
        )
        rows.append([stage, f"{usage.seconds:.0f}", *map(_gb, (*sizes, usage.disk_bytes))])
    for stage, *cells in rows:
        yield f"{stage:<14}" + "".join(f"{cell:>11}" for cell in cells)
    usages = watched.stages.values()
    peak_disk_bytes = max(watched.final_disk_bytes, *(usage.disk_bytes for usage in usages))
    yield f"Time: {sum(usage.seconds for usage in usages) / 60:.1f} minutes"
    yield _beside("Peak memory", max(usage.all_bytes for usage in usages), plan["peak_memory_bytes"])
    yield _beside("Peak disk", peak_disk_bytes, plan["peak_disk_bytes"])
    yield _beside("Final disk", watched.final_disk_bytes, plan["written_bytes"])


def _pod_limits(pools: Path) -> str:
    from heatcast.runtime.backends.config import ExecutionConfig

    execution = ExecutionConfig.model_validate(yaml.safe_load(pools.read_text()))
    limits = [f"{name} {pool.memory_gib}" for name, pool in (("driver", execution.head), *execution.pools)]
    return f"The pods' limits in {pools.name}, in GiB: {', '.join(limits)}"


def run(options: argparse.Namespace, folder: Path) -> int:
    experiment, sources, settings = options.case, options.source, options.set
    if case := CASES.get(options.case):
        experiment, sources = case.experiment, [folder / "source.zarr"]
        settings = [*case.periods(), *case.cuts, *settings]
        if not sources[0].exists():
            arco_like.write(sources[0], case.variables, sum(case.days), options.rows)
        print(f"Generated: {sum(case.days)} days on {options.rows} rows. Cut:", *settings, sep="\n  ")
        print(_pod_limits(case.pools), flush=True)

    home, out = folder / "home", folder / "out"
    command = [HEATCAST, "run", experiment, f"--out={out}"]
    command += [*(f"--source={source}" for source in sources), *(f"--set={setting}" for setting in settings)]
    environment = os.environ | {"HEATCAST_HOME": str(home)}
    plan = json.loads(subprocess.check_output([*command, "--dry-run", "--json"], env=environment))
    watched = watch(command, environment, [home, out], 1e9 * options.most_gb)
    (folder / "figures.json").write_text(json.dumps({"measured": asdict(watched), "plan": plan}, indent=1))
    print(*table(watched, plan), sep="\n")
    if watched.was_stopped:
        print(f"It passed {options.most_gb:g} GB, and was stopped.")
    elif watched.status:
        print(f"It failed with status {watched.status}.")
    return int(watched.was_stopped or watched.status != 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", help="overlay, hens, or any experiment to run on --source")
    parser.add_argument("--source", action="append", default=[])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--rows", type=int, default=721, help="of the generated grid")
    parser.add_argument("--most-gb", type=float, default=17, help="the memory at which the run is stopped")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="work here, and keep home/, out/ and figures.json"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(run(arguments, (arguments.keep or Path(scratch)).absolute()))
