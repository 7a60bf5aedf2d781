"""A folder of scores: the tables, the curves, and the sums behind them."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

from heatcast.config import check_format
from heatcast.runtime import storage
from heatcast.verify import table
from heatcast.verify.curves import curves
from heatcast.verify.tally import SCORES_FORMAT, Tally


@dataclass(frozen=True)
class Scores:
    """A folder with scores.csv, comparisons.csv, diagnostics.zarr and the sums behind them."""

    uri: str

    def tally(self) -> Tally:
        return Tally.load(f"{self.uri}/sums")

    def table(self, name: str = "scores") -> pd.DataFrame:
        check_format(self.uri, storage.read_json(f"{self.uri}/sums.json")["format"], SCORES_FORMAT)
        return table.from_csv(storage.read_bytes(f"{self.uri}/{name}.csv"))

    def diagnostics(self) -> xr.DataTree:
        return xr.open_datatree(
            storage.zarr_store(f"{self.uri}/diagnostics.zarr"), engine="zarr", chunks=None
        )


def write_scores(
    uri: str,
    tally: Tally,
    system: str,
    data_kind: str,
    more: dict[str, xr.Dataset] | None = None,
    tables: tuple[pd.DataFrame, pd.DataFrame] | None = None,
) -> None:
    """`system` is compared with each of the others. `tables` stand in for the tally's own."""
    for name, rows in zip(
        ("scores", "comparisons"), tables or table.score_tables(tally, system), strict=True
    ):
        storage.write_bytes(f"{uri}/{name}.csv", table.to_csv(rows))
    root = xr.Dataset(attrs={"data_kind": data_kind, "heatcast_format": SCORES_FORMAT})
    tree = xr.DataTree.from_dict({"/": root, **curves(tally), **(more or {})})
    storage.remove(f"{uri}/diagnostics.zarr")
    tree.to_zarr(storage.zarr_store(f"{uri}/diagnostics.zarr", read_only=False), mode="w", zarr_format=2)
    tally.save(f"{uri}/sums")
