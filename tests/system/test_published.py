"""Imported models through the command line: the authors' outputs, and then all that any model can do."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from builders import SPLITS, heatcast, summers, weather
from heatcast.runtime import tracking
from hens_like import write_package

ONE_DAY = ("forecast.days=1", "forecast.perturbation.method=none", "forecast.output=members")


def setting(*values):
    return [part for value in values for part in ("--set", value)]


def largest_errors(out, expected_path, names):
    actual = xr.open_zarr(out / "forecast.zarr", decode_timedelta=True).squeeze()
    expected = xr.load_dataset(expected_path, decode_timedelta=False)
    actual = actual.sel(latitude=expected["latitude"], longitude=expected["longitude"], method="nearest")
    errors = {
        theirs: float(np.abs(actual[ours].values - expected[theirs].values).max())
        for theirs, ours in names.items()
    }
    print(errors)
    return errors


def test_hens_gives_its_authors_forecast_from_one_state(outside_data, tmp_path):
    package = outside_data("checkpoints/hens")
    assert "hens-test/1" in heatcast("import", package, "--name", "hens-test").stdout
    names = {"t2m": "t2m", "z500": "z500", "u_100m": "u100", "u_100hPa": "u100hPa"}
    done = heatcast(
        *("forecast", "hens", "--model", "hens-test", "--source", package / "state.nc"),
        *("--start", "2023-07-15T06:00", "--out", tmp_path),
        *setting(*ONE_DAY, "forecast.variables=[t2m, z500, u100, u100hPa]"),
    )
    assert "no climate and no calibration" in done.stderr
    errors = largest_errors(tmp_path, package / "expected.nc", names)
    assert errors.pop("z500") < 10
    assert max(errors.values()) < 0.05
    tags = tracking.client().get_model_version("hens-test", "1").tags
    assert (tags["origin"], len(tags["sha256"]), "CC0" in tags["licence"]) == (str(package), 64, True)


def test_nvidias_dlwp_gives_earth2studios_forecast(outside_data, tmp_path):
    package = outside_data("checkpoints/dlwp")
    heatcast("import", package, "--name", "dlwp-test")
    heatcast(
        *("forecast", "dlwp", "--model", "dlwp-test", "--source", package / "state"),
        *("--start", "2022-06-17T12:00", "--out", tmp_path, *setting(*ONE_DAY)),
    )
    errors = largest_errors(tmp_path, package / "expected.nc", {"t2m": "t2m", "z500": "z500"})
    assert errors["t2m"] < 0.02
    assert errors["z500"] < 5


@pytest.fixture
def small_case(tmp_path):
    """A function from a packaged experiment to its file for two tiny packages, and a record on their grid."""
    for seed in range(2):
        write_package(tmp_path / f"registry/seed{seed}", seed=seed)
    record = weather(summers(6)).interp(
        latitude=np.linspace(-90, 90, 13), kwargs={"fill_value": "extrapolate"}
    )
    record = record.assign_coords(longitude=np.arange(0, 360.0, 15)).assign(
        lsm=lambda fields: fields["lsm"].round()
    )
    record.astype("float32").to_netcdf(tmp_path / "record.nc")
    values = {
        "name": "small",
        "imports": [str(tmp_path / "registry")],
        "data": {
            "sources": [str(tmp_path / "record.nc")],
            "label": "simulated",
            "period": None,
            "splits": SPLITS | {"train": None, "climatology": SPLITS["train"]},
        },
        "training": {"workers": 2, "spatial_ranks": 2, "batch_size": 4, "samples_per_epoch": 16, "epochs": 1},
        "forecast": {"days": 3, "starts": 3, "vectors": 2},
        "calibration": {"starts": 4},
        "hindcast": {"sources": [str(tmp_path / "record.nc")]},
    }
    values["training"] |= {"validation_samples": 4, "cache_gb": 0.1, "learning_rate": 1e-3, "warmup_steps": 0}
    values["training"] |= {"accumulation_steps": 1, "checkpoints": 1}

    def file_for(packaged):
        path = tmp_path / f"{packaged}.yaml"
        path.write_text(yaml.safe_dump(values | {"extends": packaged}))
        return path

    return file_for


def test_an_imported_ensemble_is_calibrated_scored_fine_tuned_compared_and_promoted(small_case, tmp_path):
    pretrained, extremes = small_case("hens-pretrained"), small_case("hens-extremes")
    assert "heatcast import" in heatcast("run", pretrained, "--dry-run", status=2).stderr
    heatcast("run", pretrained, "--out", tmp_path / "first")
    members = xr.open_zarr(tmp_path / "first/forecast.zarr")["t2m"]
    assert members.sizes["realization"] == 8
    assert float(members.std("realization").mean()) > 0.1
    assert len(pd.read_csv(tmp_path / "first/scores.csv").query("metric == 'crps'"))
    assert (tmp_path / "first/report.html").exists()
    assert (tmp_path / "first/products.nc").exists()
    assert "has no climate" in heatcast("promote", pretrained, "hens-published", status=2).stderr
    heatcast("promote", pretrained, "small/1")
    heatcast("hindcast", pretrained, "--date", "2003-07-10")

    heatcast("train", extremes)
    compared = heatcast("compare", pretrained, "small/2", "small/1", "--out", tmp_path / "compared")
    assert "small/2 minus small/1" in compared.stdout
    assert pd.read_csv(tmp_path / "compared/comparisons.csv")["value"].abs().max() > 0
