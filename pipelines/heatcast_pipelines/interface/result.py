"""What a command made, opened on demand."""

import html
from dataclasses import dataclass
from typing import Self

import pandas as pd
import xarray as xr

from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.verify.table import from_csv
from heatcast_pipelines.running.publish import RESULT_NAMES
from heatcast_serving.store.forecast_store import open_forecast

_REGISTERED = "Registered: "


@dataclass(frozen=True)
class Result:
    model: str | None  # the registered version, such as "quick/1"
    files: dict[str, str]  # the path of each result, by its name
    summary: str

    @classmethod
    def printed_as(cls, output: str) -> Self:
        model, files, summary = None, {}, []
        for line in output.splitlines():
            if line.startswith(_REGISTERED):
                model = line.removeprefix(_REGISTERED)
            elif (name := line.rpartition("/")[2]) in RESULT_NAMES:
                files[name] = line
            else:
                summary.append(line)
        return cls(model, files, "\n".join(summary))

    def _file(self, name: str) -> str:
        if name not in self.files:
            raise UserError(f"This run made no {name}. It made: {', '.join(self.files) or 'only a model'}.")
        return self.files[name]

    @property
    def forecast(self) -> xr.Dataset:
        """The members, or their summary. Values are read when they are used."""
        return open_forecast(self._file("forecast.zarr"))

    @property
    def products(self) -> xr.Dataset:
        """The chances of heat and the warning levels. Values are read when they are used."""
        uri = self._file("products.nc")
        if storage.is_remote(uri):
            return xr.open_dataset(storage.filesystem(uri).open(uri), engine="h5netcdf")
        return xr.open_dataset(uri)

    @property
    def scores(self) -> pd.DataFrame:
        return from_csv(storage.read_bytes(self._file("scores.csv")))

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(str(value))}</td></tr>"
            for name, value in {"model": self.model, **self.files}.items()
            if value
        )
        return f"<pre>{html.escape(self.summary)}</pre><table>{rows}</table>"
