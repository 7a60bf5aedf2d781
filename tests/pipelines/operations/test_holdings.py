import hashlib
from datetime import date

import numpy as np
import zarr

from builders import weather
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.preparing.analysis import open_analysis
from heatcast.parallel import serial_map
from heatcast_pipelines.operations.holdings import Holdings


def test_a_daily_run_reads_only_what_is_new_missing_or_newly_final(tmp_path):
    data, path = weather().sel(time=slice("2003-07-01", "2003-07-20")), tmp_path / "live.zarr"
    data["t2m"].loc["2003-07-03T12":"2003-07-03T12"] = np.nan
    data.to_zarr(path, zarr_format=2)
    times = data["time"].values

    def daily_run(today, last_final):
        """The days of the month that were read, and the digests."""
        attributes = {"valid_time_stop": f"2003-07-{last_final:02}", "valid_time_stop_era5t": "2003-07-20"}
        zarr.open_group(path).attrs.update(attributes)
        zarr.consolidate_metadata(path)
        read = []

        def mapper(function, items, description, **options):
            read.extend(time.astype("datetime64[D]").item().day for time in items)
            return serial_map(function, items, description, **options)

        recipe = DataConfig(sources=(str(path),))
        holdings = Holdings(recipe, open_analysis(recipe), date(2003, 7, today), mapper)
        holdings.recall(str(tmp_path))
        digests = holdings.read(["t2m"], times)
        holdings.remember(str(tmp_path))
        return read, digests

    assert len(daily_run(15, last_final=5)[0]) == 30
    assert daily_run(16, last_final=5)[0] == [3, 16, 16]
    zarr.open_group(path)["t2m"][10] += 1  # final data replaces the first time on the 6th
    read, digests = daily_run(16, last_final=6)
    assert read == [3, 6, 6]
    assert digests[10] == hashlib.sha256((data["t2m"].values[10] + 1).tobytes()).hexdigest()
    assert [position for position, digest in enumerate(digests) if not digest] == [5, *range(32, 40)]
