"""Rebuilds the shipped population grid.

    python tools/extract_population.py gpw_v4_population_density_rev11_2020_15_min.tif

The file is CIESIN's, from NASA's Socioeconomic Data and Applications Center. NOTICE has its credit.
"""

import sys
from pathlib import Path

import numpy as np

from heatcast.sphere.countries import land_shape
from heatcast.sphere.coverage import shape_fraction
from heatcast.sphere.population import read_raster

TARGET = Path(__file__).parents[1] / "platform/heatcast/sphere/population.npz"


def main(path: str) -> None:
    grid, density = read_raster(path, None, is_density=True)
    assert grid.shape == (720, 1440)
    land = np.rint(255 * shape_fraction(land_shape(), grid)).astype(np.uint8)
    # Half precision keeps three digits, and a hundredth of a person for each square kilometre is nobody.
    np.savez_compressed(TARGET, density=np.where(density < 0.01, 0, density).astype(np.float16), land=land)


if __name__ == "__main__":
    main(sys.argv[1])
