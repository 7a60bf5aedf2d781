"""Times `heatcast serve` on the newest forecast under its home: each map, and then point queries from 16 clients.

The points come at 100 a second, or at the rate given as the one argument.
"""

import http.client
import json
import random
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from measure import family_bytes

sys.path.append(str(Path(__file__).parents[1] / "infra"))
from heatcast.runtime.settings import Settings
from stack import Stack, free_port

CLIENTS, ROUND_SECONDS, ROUNDS = 16, 15, 4
RATE = float(sys.argv[1]) if sys.argv[1:] else 100


def get(connection: http.client.HTTPConnection, path: str) -> tuple[int, bytes]:
    connection.request("GET", path)
    response = connection.getresponse()
    return response.status, response.read()


def client(port: int, forecast: dict, first: float) -> list[tuple[float, int]]:
    """Latency counts from when a request was due, so a stall cannot hide by delaying the next ones."""
    connection, results = http.client.HTTPConnection("127.0.0.1", port), []
    for due in np.arange(first, first + ROUND_SECONDS, CLIENTS / RATE):
        time.sleep(max(0.0, due - time.monotonic()))
        place = f"latitude={random.uniform(-90, 90):.2f}&longitude={random.uniform(-180, 180):.2f}"
        status, _ = get(
            connection,
            f"/api/forecasts/{forecast['id']}/point?{place}&start={random.choice(forecast['starts'])}",
        )
        results.append((time.monotonic() - due, status))
    return results


def time_maps(port: int, forecast: dict) -> None:
    """The slowest and the largest of all layers, before gzip: as numbers, and as the page's classes."""
    connection, base = http.client.HTTPConnection("127.0.0.1", port), f"/api/forecasts/{forecast['id']}"
    layers = json.loads(get(connection, base)[1])["layers"]
    for form, query in (("values", ""), ("classes", "?edges=0.1,0.5,0.9,1,273,283,293,303")):
        seconds, sizes = [], []
        for layer in layers:
            began = time.monotonic()
            status, body = get(connection, f"{base}/layers/{layer['name']}{query}")
            assert status == 200, body
            seconds.append(time.monotonic() - began)
            sizes.append(len(body))
        print(f"maps as {form}: at most {1000 * max(seconds):.0f} ms and {max(sizes) / 1e3:.0f} kB")


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Stack(Path(folder)) as stack,
        ThreadPoolExecutor(CLIENTS) as threads,
    ):
        port = free_port()
        stack.start(
            "serve",
            f"heatcast serve --port {port}",
            f"http://127.0.0.1:{port}/health",
            HEATCAST_HOME=str(Settings().home),
        )
        stack.wait()
        forecast = json.loads(get(http.client.HTTPConnection("127.0.0.1", port), "/api/forecasts")[1])[0]
        time_maps(port, forecast)
        for number in range(ROUNDS):
            firsts = time.monotonic() + 0.2 + np.arange(CLIENTS) / RATE
            seconds, statuses = np.concatenate(
                list(threads.map(lambda first: client(port, forecast, first), firsts))
            ).T
            median, p95 = 1000 * np.percentile(seconds, [50, 95])
            memory = family_bytes(psutil.Process(stack.processes["serve"].pid)) / 1e6
            print(
                f"{'warm' if number else 'cold'}: {len(seconds)} requests, {np.sum(statuses != 200)} "
                f"errors, median {median:.1f} ms, p95 {p95:.1f} ms, {memory:.0f} MB"
            )


if __name__ == "__main__":
    main()
