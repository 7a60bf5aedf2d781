"""heatcast beside its peers. Name some of the groups to run only those.

make bench ONLY="scoring cube"
"""

import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from race import DEVICE, product_rate, read_rate, timed

from heatcast.runtime.offline import switch_off_reporting

GROUPS = ("scoring", "quarter", "cube", "sphere", "ensemble", "feeding")

switch_off_reporting()
if torch.version.cuda is None:
    # The peers import torchvision and call none of it. Its wheel's operators load only beside a CUDA torch.
    for operator in ("nms", "qnms"):
        torch.library.define(f"torchvision::{operator}", "(Tensor dets, Tensor scores, float iou) -> Tensor")
print(
    f"{DEVICE.type}, {torch.get_num_threads()} threads: {product_rate() / 1e9:.0f} GFLOP/s in matrix products; "
    f"one thread reads {read_rate() / 1e9:.1f} GB/s.\n"
    "x is the median ratio to heatcast's time, with its range. The first call's extra time holds any compiling."
)
with tempfile.TemporaryDirectory() as home:
    os.environ["HEATCAST_HOME"] = home
    for group in sys.argv[1:] or GROUPS:
        for race in importlib.import_module(group).races():
            race.run()

command = [
    Path(sys.executable).with_name("python"),
    "-c",
    "from heatcast_pipelines.cli import main; main()",
    "--help",
]
seconds = sorted(timed(lambda: subprocess.run(command, check=True, capture_output=True))[0] for _ in range(5))
print(f"\nheatcast --help: {seconds[2]:.2f} s ({seconds[0]:.2f} to {seconds[-1]:.2f})")
