import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from safetensors.torch import load_file, save_file

from builders import DIRECT, ensemble_for, settings, weather
from heatcast.data import open_source
from heatcast.errors import UserError
from heatcast.heat.indices import heat_index
from heatcast.parallel import serial_map
from heatcast.sphere.regions import Box
from heatcast.times import hours
from heatcast.verify import efi
from heatcast.verify.table import select
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.calibration.extremes import extremes
from heatcast_serving.calibration.model_climate import model_climate, reforecast_starts
from heatcast_serving.config import ModelClimateConfig, ScoresConfig
from heatcast_serving.engine.location import forecast_uri
from heatcast_serving.engine.replay import replay
from heatcast_serving.engine.stage import forecast
from heatcast_serving.engine.starts import Calendar, starts_in
from heatcast_serving.ensemble.members import Member
from heatcast_serving.forecasters.loaded_model import loaded_model
from heatcast_serving.forecasters.perturbations import Perturber
from heatcast_serving.report.page import report
from heatcast_serving.scoring.design import expected_highest
from heatcast_serving.scoring.stage import score
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_training.spec import Checkpoint

NO_EXTRAS = ScoresConfig(diagnostics=())
STEP_KELVIN = 2.0**-9  # that a field with a range of up to 126 K is stored to


@pytest.fixture
def job(tiny):
    return Inference.of(*tiny).request


def with_(job, **values):
    return replace(job, config=job.config.model_copy(update=values))


def forecast_fields(job):
    return open_forecast(forecast(job).uri).load()


def test_the_store_opens_with_plain_xarray_on_the_sources_grid(job):
    stored = xr.open_zarr(forecast(job).uri, chunks=None)
    assert stored["t2m"].dims == ("time", "prediction_timedelta", "realization", "latitude", "longitude")
    assert stored["t2m"].shape == (5, 6, 8, 12, 24)
    assert (stored["z500"].attrs["units"], stored.attrs["data_kind"]) == ("m2 s-2", "simulated")
    assert stored["prediction_timedelta"].values[0] == hours(12)
    assert stored["sign"].values.tolist() == [1, -1] * 4
    np.testing.assert_allclose(
        stored["heat_index"], heat_index(stored["t2m"].values, stored["d2m"].values), atol=STEP_KELVIN
    )


def test_scores_match_plain_xarray_and_beat_the_baselines(job):
    table, stored = score(forecast(job), NO_EXTRAS).table(), forecast_fields(job)
    truth = (
        weather()["t2m"]
        .sel(time=stored["time"] + stored["prediction_timedelta"])
        .assign_coords(time=stored["time"])
    )
    errors = {
        "ensemble": stored["t2m"].mean("realization") - truth,
        "persistence": weather()["t2m"].sel(time=stored["time"]) - truth,
    }
    rmse = {
        system: select(table, system, "t2m", "rmse")["value"].to_numpy()
        for system in (*errors, "climatology", "ensemble_raw")
    }
    for system, error in errors.items():
        expected = (error**2).weighted(np.cos(np.radians(stored["latitude"]))).mean(
            ["time", "latitude", "longitude"]
        ) ** 0.5
        np.testing.assert_allclose(rmse[system], expected, rtol=1e-4)
    assert rmse["ensemble"][1] < min(rmse["persistence"][1], rmse["climatology"][1])
    uncalibrated = score(forecast(job.varied("bred")), NO_EXTRAS).table()
    np.testing.assert_allclose(
        rmse["ensemble_raw"], select(uncalibrated, "ensemble", "t2m", "rmse")["value"], rtol=1e-3
    )


def test_calibration_gives_a_spread_error_ratio_of_one_where_it_was_fitted(job, tiny):
    starts = starts_in(
        "validation",
        4,
        Calendar.of(job.store),
        loaded_model(job.ensemble.checkpoints[0].uri).spec,
        job.config,
    )
    table = score(forecast(replace(job, starts=starts)), NO_EXTRAS).table()
    np.testing.assert_allclose(select(table, "ensemble", "z500", "spread_error_ratio")["value"], 1, atol=0.06)
    assert np.abs(select(table, "ensemble_raw", "z500", "spread_error_ratio")["value"] - 1).max() > 0.3


def test_a_member_depends_on_its_identity_alone(job):
    whole = forecast_fields(job)["t2m"]
    np.testing.assert_allclose(forecast_fields(with_(job, batch_size=1))["t2m"], whole, atol=2e-3)
    fewer = forecast_fields(replace(with_(job, vectors=1), starts=job.starts[2:3]))["t2m"]
    np.testing.assert_allclose(fewer, whole[2:3, :, [0, 1, 4, 5]], atol=2e-3)
    assert np.abs(forecast_fields(with_(job, seed=1))["t2m"] - whole).max() > 0.1


def test_a_replayed_member_matches_and_has_all_its_variables(job):
    member = open_forecast(replay(with_(job, variables=("t2m",)), 5))
    assert {"t2m", "d2m", "z500"} <= set(member)
    assert member["realization"].values.tolist() == [5]
    np.testing.assert_array_equal(member["z500"][:, :, 0], forecast_fields(job)["z500"][:, :, 5])
    with pytest.raises(UserError, match="0 to 7"):
        replay(job, 8)


def test_bred_vectors_are_centred_and_have_their_amplitude(job):
    model, start = loaded_model(job.ensemble.checkpoints[0].uri), job.starts[0]
    perturber, pair = Perturber(model, job.ensemble, job.store, start, 0), [Member(0, 1, 1), Member(0, 1, -1)]
    (plus, minus), analysis = (
        perturber.states(pair).numpy(),
        model.analyses(job.store, np.array([start]))[0].numpy(),
    )
    np.testing.assert_allclose((plus + minus) / 2, analysis, atol=1e-5)
    np.testing.assert_array_equal(perturber.states(pair)[0], plus)
    latitude, areas = model.spec.grid.centres()[0], model.spec.grid.areas()
    for cap in (latitude >= 20, latitude <= -20):
        sizes = np.sqrt(np.average(((plus - analysis) ** 2).mean(axis=0)[:, cap], weights=areas[cap], axis=1))
        np.testing.assert_allclose(sizes, 0.35 * np.array(list(job.ensemble.errors_48h.values())), rtol=1e-3)


def test_a_lagged_member_is_the_earlier_starts_control_with_its_own_sun(job):
    plain = replace(
        job, ensemble=job.ensemble.model_copy(update={"detail_memory": {}}), starts=job.starts[1:2]
    )
    lagged, earlier = (
        forecast_fields(plain.varied("lagged", vectors=2)),
        forecast_fields(replace(plain.varied("none"), starts=plain.starts - hours(12))),
    )
    np.testing.assert_allclose(lagged["t2m"][0, :-1, 1], earlier["t2m"][0, 1:, 0], atol=1e-3)


def test_output_by_variable_lead_and_region_with_daily_statistics(source):
    chosen = {
        "variables": ["t2m_daily_max", "heat_index_daily_mean"],
        "every_hours": 24,
        "region": {"south": 0, "north": 40, "west": -20, "east": 20},
    }
    job = Inference.of(*ensemble_for(settings(source, forecast=chosen))).request
    every_step = with_(job, variables=("t2m", "heat_index"), every_hours="auto")
    daily, part, whole = (
        forecast_fields(job),
        forecast_fields(every_step),
        forecast_fields(with_(every_step, region=None)),
    )
    assert daily["longitude"].values.tolist() == [-15, 0, 15]
    days = part.coarsen(prediction_timedelta=2)
    np.testing.assert_allclose(daily["t2m_daily_max"], days.max()["t2m"], atol=1e-3)
    np.testing.assert_allclose(daily["heat_index_daily_mean"], days.mean()["heat_index"], atol=1e-3)
    # A region has a narrower range and so a finer step, both for its members and for the control runs behind them.
    same_cells = whole["t2m"].sel(latitude=part["latitude"], longitude=[345, 0, 15])
    np.testing.assert_allclose(part["t2m"], same_cells, atol=2 * STEP_KELVIN)
    assert len(select(score(forecast(job), NO_EXTRAS).table(), "climatology", "t2m_daily_max", "rmse")) == 3
    assert job.config.region == Box(**chosen["region"])


def test_a_summary_matches_one_from_the_stored_members(job):
    job = with_(replace(job, starts=job.starts[:2]), vectors=24, thresholds={"t2m": (295.0,)})
    members, summary = forecast_fields(job)["t2m"], forecast_fields(with_(job, output="summary"))
    np.testing.assert_allclose(summary["t2m_mean"], members.mean("realization"), atol=1e-3)
    np.testing.assert_allclose(summary["t2m_spread"], members.std("realization", ddof=1), atol=1e-3)
    np.testing.assert_array_equal(summary["t2m_max"], members.max("realization"))
    np.testing.assert_array_equal(summary["t2m_max_member"], members.argmax("realization"))
    np.testing.assert_array_equal(
        summary["t2m_exceedances"].sel(t2m_threshold="295"), (members > 295).sum("realization")
    )
    exact = members.quantile(summary["quantile"].values, "realization", method="inverted_cdf")
    np.testing.assert_array_equal(summary["t2m_quantile"], exact.transpose(*summary["t2m_quantile"].dims))
    tables = [score(forecast(request), NO_EXTRAS).table() for request in (job, with_(job, output="summary"))]
    for system, metric, threshold, error in (
        ("ensemble", "crps_fair", None, 0.005),
        ("ensemble_raw", "crps", None, 0.005),
        ("ensemble", "twcrps", "p75", 0.01),
        ("ensemble", "brier", "295", 1e-6),
        ("ensemble", "spread_error_ratio", None, 1e-4),
    ):
        np.testing.assert_allclose(
            *(select(table, system, "t2m", metric, threshold=threshold)["value"] for table in tables),
            rtol=error,
        )


@pytest.mark.parametrize("output", ["members", "summary"])
def test_a_run_that_was_cut_off_is_not_read_as_whole_and_resumes(job, output, new_storage):
    job, calls = with_(job, output=output), []
    expected = forecast_fields(job)
    new_storage()

    def failing(function, items, description, memory_bytes=0):
        for item in items:
            if description == "forecast":
                calls.append(item)
                if len(calls) == 4:
                    raise InterruptedError
            yield function(item)

    with pytest.raises(InterruptedError):
        forecast(job, failing)
    for read in (open_forecast, open_source):
        with pytest.raises(UserError, match="not finished"):
            read(forecast_uri(job))
    xr.testing.assert_identical(open_forecast(forecast(job, failing).uri).load(), expected)
    assert len(calls) == 10 + 1


@pytest.mark.parametrize("output", ["members", "summary"])
def test_members_that_turn_non_finite_are_named_and_left_out(job, output, tmp_path):
    shutil.copytree(job.ensemble.checkpoints[1].uri, tmp_path / "model")
    save_file(
        {name: 1e9 * value for name, value in load_file(tmp_path / "model/weights.safetensors").items()},
        tmp_path / "model/weights.safetensors",
    )
    checkpoints = job.ensemble.checkpoints[0], Checkpoint(key="blown", uri=str(tmp_path / "model"))
    job = job.varied("bred", output=output)
    result = forecast(replace(job, ensemble=job.ensemble.model_copy(update={"checkpoints": checkpoints})))
    assert {name.split()[-1] for name in result.non_finite} == {"4", "5", "6", "7"}
    assert open_forecast(result.uri).attrs["non_finite_count"] == 20
    tables = [
        score(stored, NO_EXTRAS).table() for stored in (result, forecast(replace(job, used_checkpoints=1)))
    ]
    np.testing.assert_allclose(
        *(select(table, "ensemble", "t2m", "spread_error_ratio")["value"] for table in tables), rtol=1e-4
    )


def test_reforecasts_are_nine_dates_in_each_of_twenty_years():
    possible = np.arange("1980-01-01", "2010-01-01", dtype="datetime64[D]").astype("datetime64[ns]")
    starts = reforecast_starts(np.datetime64("2015-07-02", "ns"), possible, ModelClimateConfig())
    assert (len(starts), str(starts[0])[:10], str(starts[-1])[:10]) == (180, "1990-06-21", "2009-07-19")


def test_the_model_climate_the_efi_and_every_diagnostic(job):
    job, config = replace(job, starts=job.starts[1:3]), ModelClimateConfig(enabled=True, dates=3, members=4)
    result = forecast(job)
    uri = extremes(result, config)
    climate = open_forecast(model_climate(job, job.starts[0], config, serial_map))
    assert climate["members"].values.max() == 3 * 2 * 4
    expected = efi(
        forecast_fields(job)["t2m"].isel(time=0),
        climate["t2m_quantile"].isel(time=0, drop=True).rename(quantile="sample"),
    )
    np.testing.assert_allclose(open_forecast(uri)["t2m_efi"][0], expected, atol=1e-6)
    result = result.with_(extremes_uri=uri)
    scores = score(result, ScoresConfig(diagnostics=("spectra", "design", "lagged", "free_run")))
    table, groups = scores.table(), scores.diagnostics()
    assert {"checkpoints_only", "perturbations_only", "lagged"} <= set(
        table[table["metric"] == "spread_error_ratio"]["system"]
    )
    assert select(table, "ensemble", "t2m", "roc_area_efi", threshold="p75")["value"].iloc[0] > 0.6
    assert groups["free_run/t2m"]["forecast"].shape == (365, 12)
    assert (groups["design/t2m"]["highest_anomaly"].diff("ensemble_size") > 0).all()
    assert set(groups["spectra/z500"].data_vars) == {"control", "members", "mean", "truth"}
    page = Path(report("tiny", result, scores)).read_text()
    assert all(title in page for title in ("Ensemble design", "free run", "against the model", "simulated"))


def test_the_expected_highest_member_by_hand():
    np.testing.assert_allclose(expected_highest(np.array([4.0, 1.0, 2.0]), [1, 2, 3]), [7 / 3, 10 / 3, 4])


def test_a_direct_model_forecasts_in_kelvin_from_perturbed_inputs(source):
    stored = forecast_fields(
        Inference.of(
            *ensemble_for(settings(source, model=DIRECT, training={"checkpoints": 1, "epochs": 1}))
        ).request
    )["t2m"]
    assert float(stored.std("realization").mean()) > 0.1
    assert float(stored.mean()) == pytest.approx(float(weather()["t2m"].mean()), abs=1)
