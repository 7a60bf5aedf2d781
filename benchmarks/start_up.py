"""Times how long small commands make a user wait, in this checkout and in others, turn by turn.

python benchmarks/start_up.py [OTHER_CHECKOUT ...]
"""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import httpx

ROOT = Path(__file__).parents[1]
sys.path += [str(ROOT / "tests"), str(ROOT / "infra")]
from builders import experiment_file, weather  # noqa: E402
from stack import free_port  # noqa: E402

HEATCAST = str(Path(sys.executable).with_name("heatcast"))
ROUNDS = 3


class Checkout:
    def __init__(self, code: Path, folder: Path, experiment: str) -> None:
        packages = (str(code / name) for name in ("platform", "training", "serving", "pipelines"))
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(packages),
            "HEATCAST_HOME": str(folder),
        }
        self.run = ["run", experiment, f"--out={folder}-out"]

    def seconds(self, *arguments: str) -> float:
        began = time.monotonic()
        subprocess.run([HEATCAST, *arguments], env=self.environment, capture_output=True, check=True)
        return time.monotonic() - began

    def seconds_to_serve(self) -> float:
        """Until it lists the forecasts."""
        port, began = free_port(), time.monotonic()
        command = [HEATCAST, "serve", f"--port={port}"]
        with subprocess.Popen(command, env=self.environment, stderr=subprocess.DEVNULL) as server:
            while server.poll() is None:
                with suppress(httpx.HTTPError):
                    httpx.get(f"http://127.0.0.1:{port}/api/forecasts").raise_for_status()
                    seconds = time.monotonic() - began
                    server.send_signal(signal.SIGTERM)
                    return seconds
                time.sleep(0.2)
        raise RuntimeError("The server did not start.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        weather().to_netcdf(source := Path(scratch, "weather.nc"))
        codes, experiment = [ROOT, *map(Path, sys.argv[1:])], experiment_file(scratch, source)
        checkouts = [Checkout(code, Path(scratch, f"home{n}"), experiment) for n, code in enumerate(codes)]
        print("Seconds in", *codes)
        for name, rounds, measure in (
            ("a first tiny run", 1, lambda checkout: checkout.seconds(*checkout.run)),
            ("the same again", ROUNDS, lambda checkout: checkout.seconds(*checkout.run)),
            ("serve", ROUNDS, Checkout.seconds_to_serve),
            ("--help", ROUNDS, lambda checkout: checkout.seconds("--help")),
        ):
            times = [[measure(checkout) for checkout in checkouts] for _ in range(rounds)]
            medians = (statistics.median(laps) for laps in zip(*times, strict=True))
            print(f"{name:<18}", *(f"{median:>8.1f}" for median in medians), flush=True)
