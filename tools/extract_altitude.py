"""Rebuilds platform/heatcast/sphere/altitude.npz from pvlib's Altitude.h5, whose path is the one argument."""

import sys
from pathlib import Path

import h5py
import numpy as np

SEA = 255
METRES_A_STEP = 25


def main(path: str) -> None:
    with h5py.File(path) as file:
        codes = file["Altitude"][:]  # twelve cells a degree, from the north-west
    metres = np.where(codes == SEA, 0, 28.0 * codes - 450)
    quarter_degrees = metres.reshape(720, 3, 1440, 3).mean(axis=(1, 3))[::-1]
    target = Path(__file__).parents[1] / "platform/heatcast/sphere/altitude.npz"
    np.savez_compressed(
        target, metres=(METRES_A_STEP * np.rint(quarter_degrees / METRES_A_STEP)).astype(np.int16)
    )


if __name__ == "__main__":
    main(sys.argv[1])
