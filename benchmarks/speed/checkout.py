"""Does what `heatcast score` does, in this checkout or in a process that imports another."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path

from heatcast.verify.table import score_tables, select

try:
    from heatcast_serving.scoring.outside import compare
    from heatcast_serving.store.outside import Comparison
except ModuleNotFoundError:  # where the first release has them
    from heatcast_serving.external import compare
    from heatcast_serving.external_files import Comparison

METRICS = ("rmse", "spread", "crps", "twcrps", "brier")
THRESHOLD = 300.0


def score_table(forecast_uri: str, truth_uri: str) -> list[list[float]]:
    """Make the whole table, with its intervals, and return some of its metrics by lead."""
    request = Comparison(
        forecast=(forecast_uri,), truth=(truth_uri,), variables=("t2m",), thresholds=(THRESHOLD,)
    )
    with redirect_stderr(StringIO()):  # it notes each time that there is no climatology
        table, _ = score_tables(compare(request)[0], "forecast")
    labels = {"twcrps": f"{THRESHOLD:g}", "brier": f"{THRESHOLD:g}"}
    curves = [select(table, "forecast", "t2m", metric, threshold=labels.get(metric)) for metric in METRICS]
    return [curve["value"].tolist() for curve in curves]


@contextmanager
def in_checkout(top: Path, forecast_uri: str, truth_uri: str) -> Iterator[Callable[[], list[list[float]]]]:
    """`score_table` in one process that stays, so that its imports are not timed. Its memory is not seen."""
    folders = [top / name for name in ("platform", "training", "serving", "pipelines")]
    if not all(folder.is_dir() for folder in folders):
        raise SystemExit(f"{top} is not the top folder of a heatcast checkout.")
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, __file__, forecast_uri, truth_uri]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as child:

        def run() -> list[list[float]]:
            print(file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield run


if __name__ == "__main__":
    for _ in sys.stdin:
        print(json.dumps(score_table(*sys.argv[1:])), flush=True)
