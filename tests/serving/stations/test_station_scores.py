"""Scores at stations, against direct sums."""

import numpy as np
import pytest
import scoringrules
import xarray as xr

from heatcast import progress
from heatcast.data.reading.stations.sites import Site, Sites
from heatcast.errors import UserError
from heatcast.sphere.altitude import mean_altitude_m
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import DAY
from heatcast_serving.stations import forecast as station_forecast
from heatcast_serving.stations.cells import StationCells
from heatcast_serving.stations.scoring import open_cases, score_at_stations
from heatcast_serving.store.outside import Comparison
from outlook_inputs import EUROPE, ensemble
from station_inputs import FIRST_DAY, archive, saved, value


def request(folder, predicted, observed, variable="t2m", **options):
    forecast, truth = saved(folder, forecast=predicted, truth=observed)
    return Comparison(forecast=forecast, truth=truth, variables=(variable,), **options)


def test_pooled_and_single_scores_equal_direct_ones_despite_gaps(tmp_path):
    forecast, truth = archive(days=150)
    truth["t2m"][40:45, 0] = np.nan
    forecast["t2m"][7, 0, :4, 1] = np.nan
    table, _ = score_at_stations(
        request(tmp_path, forecast, truth.isel(station=[2, 0, 1]), thresholds=[295])
    ).tables()

    members, seen = forecast["t2m"].values[:, 0].astype(float), truth["t2m"].values[1:151].astype(float)
    crps = scoringrules.crps_ensemble(seen, members.swapaxes(1, 2), estimator="nrg", backend="numpy")
    crps[7, 1] = scoringrules.crps_ensemble(seen[7, 1], members[7, 4:, 1], estimator="nrg", backend="numpy")
    chance = (members > 295).sum(axis=1) / np.isfinite(members).sum(axis=1)
    brier = np.where(np.isnan(seen), np.nan, (chance - (seen > 295)) ** 2)
    for region, at in {"global": slice(None), "000": 0, "001": 1}.items():
        assert value(table, "crps", region=region) == pytest.approx(np.nanmean(crps[:, at]), rel=1e-5)
        assert value(table, "brier", region=region) == pytest.approx(np.nanmean(brier[:, at]), rel=1e-5)
        low, high = (value(table, "bias", region=region, column=end) for end in ("ci_low", "ci_high"))
        assert high - low == pytest.approx(4 / np.sqrt(seen[:, at].size), rel=0.5)  # for errors of 1 K
    changes = np.diff(truth["t2m"].values[:151, 2])
    assert value(table, "mae", "persistence", "002") == pytest.approx(np.abs(changes).mean(), rel=1e-5)


def test_a_station_without_a_past_has_no_skill_and_costs_the_others_none(tmp_path):
    forecast, truth = archive(days=800, bias=0, spread=1, leads=(24,))
    truth["t2m"][:730, 2] = np.nan
    truth["t2m"][:330, 1] = np.nan
    table, _ = score_at_stations(request(tmp_path, forecast.isel(time=slice(740, None)), truth)).tables()
    assert set(table[table["metric"] == "crps_skill"]["region"]) == {"with_climate", "000", "001"}
    # The errors are 1 K, where the weather varies by the root of 10.
    assert value(table, "crps_skill_fair", region="with_climate") == pytest.approx(1 - 10**-0.5, abs=0.07)
    assert value(table, "crps") == pytest.approx(
        np.mean([value(table, "crps", region=f"00{at}") for at in range(3)])
    )


def test_a_series_that_is_a_day_off_is_named_and_can_be_shifted(tmp_path):
    forecast, truth = archive(days=60, bias=0, leads=(24,))
    truth["t2m"][:, 1] = truth["t2m"][:, 1].shift(time=-1)
    asked, said = request(tmp_path, forecast, truth), []
    with progress.copied_to(said.append):
        before, _ = score_at_stations(asked).tables()
        after, _ = score_at_stations(asked.model_copy(update={"shifts": {"001": 1}})).tables()
    assert [line.rpartition("--shift ")[2] for line in said if "shifted" in line] == ["001=1."]
    assert value(after, "rmse", region="001") < 1.2 < 3 < value(before, "rmse", region="001")


def test_a_station_takes_land_cells_and_its_own_height():
    grid = LatLonGrid.regular(18, 36, poles=False)
    land, height = np.zeros(grid.shape), np.full(grid.shape, 1000.0)
    land[13:15, [0, -1]] = 1
    field = np.where(land, 280 + np.array(grid.latitude)[:, None] / 5, 400)
    stations = {"inland": Site(50, -5, 1000), "coast": Site(45, 8, 0), "island": Site(-40, 100, np.nan)}
    cells = StationCells.of(grid, Sites.of(stations), land, height)
    assert cells.values(field[cells.band], is_temperature=True) == pytest.approx([290, 289 + 6.5, 400])
    field[14] = np.nan
    assert cells.values(field[cells.band], is_temperature=True)[0] == pytest.approx(289)


def test_the_shipped_heights():
    grid = LatLonGrid.at(np.arange(-90, 90.1, 0.25), np.arange(0, 360, 0.25))
    places = np.array(
        [(40.5, 356.25), (33.0, 88.0), (0.0, 180.0), (90.0, 0.0)]
    )  # Madrid, Tibet, and two at sea
    heights = mean_altitude_m(grid, (4 * (places[:, 0] + 90)).astype(int), (4 * places[:, 1]).astype(int))
    assert heights == pytest.approx([700, 5000, 0, 0], rel=0.1)


@pytest.mark.parametrize("in_memory_bytes", [1 << 30, 0])
def test_steps_on_a_grid_become_the_stations_local_days(tmp_path, monkeypatch, in_memory_bytes):
    monkeypatch.setattr(station_forecast, "_IN_MEMORY_BYTES", in_memory_bytes)
    forecast = ensemble(leads=range(0, 73, 3), start=FIRST_DAY, t2m=280)
    forecast["t2m"] = (forecast["t2m"] + forecast["step"] / np.timedelta64(3, "h")).assign_attrs(units="K")
    forecast["t2m_max"] = forecast["t2m"].copy()
    coords = {
        "time": FIRST_DAY + np.arange(-1, 4) * DAY,
        "lat": ("site", [45, 45]),
        "lon": ("site", [120, -150]),
    }
    dates = xr.Dataset(
        {"tmax": (("time", "site"), 300 + np.arange(10.0).reshape(5, 2), {"units": "K"})}, coords
    )
    cases = open_cases(request(tmp_path, forecast, dates, "tasmax"), "tasmax")
    # In the east the first day ends at 16 UTC. In the west it is still the day before, which ends at 10 UTC.
    assert cases.first.read(np.arange(2))[0, :2, 0] == pytest.approx(np.array([[285, 283], [293, 291]]))
    assert cases.truth(24, np.arange(2)).tolist() == [[302, 301]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda truth: truth.assign_coords(time=truth["time"] + 900 * DAY), "no time in common"),
        (lambda truth: truth.drop_vars(["latitude", "longitude"]), "no coordinates"),
        (lambda truth: truth.assign_coords(latitude=-truth["latitude"]), "does not cover them"),
        (lambda truth: truth.rename(t2m="d2m"), "no values of t2m"),
    ],
)
def test_what_cannot_be_compared_is_named(tmp_path, change, message):
    with pytest.raises(UserError, match=message):
        score_at_stations(
            request(tmp_path, ensemble(grid=EUROPE, start=FIRST_DAY, t2m=290), change(archive(days=5)[1]))
        )
