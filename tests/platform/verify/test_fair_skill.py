import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

from heatcast.data.climate.climatology import QUANTILE_LEVELS, Climate, add_tails, fit_climate
from heatcast.verify.metrics import field_metrics
from heatcast.verify.statistics import SKILL_SCORES, Case, field_sums

CELLS = 200_000


@pytest.mark.parametrize("members", [2, 8, 32])
def test_a_perfect_draw_from_the_climate_has_no_fair_skill_at_any_size(members):
    rng = np.random.default_rng(members)
    case = Case(rng.normal(size=CELLS), np.ones((CELLS, 1)), np.full((1, CELLS), norm.ppf(0.95)))
    quantiles = np.broadcast_to(norm.ppf(QUANTILE_LEVELS)[:, None], (40, CELLS))
    reference = field_sums(quantiles, case, 40, is_drawn=False)
    sums = field_sums(rng.normal(size=(members, CELLS)), case, members)
    metrics = field_metrics(sums | {f"reference_{score}": reference[score] for score in SKILL_SCORES})
    for score in SKILL_SCORES:
        assert reference[f"{score}_fair"] == reference[score]
        assert metrics[f"{score}_skill_fair"].item() == pytest.approx(0, abs=0.012)
        assert metrics[f"{score}_skill"].item() == pytest.approx(-1 / members, abs=0.02)
    assert metrics["rmse_fair"].item() == pytest.approx(1, abs=0.01)


def climate_of(series):
    times, values = series["time"].values, series.transpose("time", ...).values[:, None]

    def read(wanted):
        yield wanted, values[np.isin(times, wanted)]

    return add_tails(fit_climate(read, times, 3), read, times, (95.0,))


def test_the_reference_of_63_years_of_era5_follows_the_warming_and_the_thresholds_do_not(
    outside_data, tmp_path
):
    series = xr.open_dataset(outside_data("reanalysis/t2m_daily_1959-2021_*.nc"))["t2m"].load()
    past, later = series.sel(time=slice("1959", "2011")), series.sel(time=slice("2012", "2021"))
    climate_of(past).save(f"{tmp_path}/climate")
    climate, times = Climate.open(f"{tmp_path}/climate"), later["time"].values

    yearly = past.groupby("time.year").mean().transpose("year", ...)
    np.testing.assert_allclose(climate.trend[0][0], np.polyfit(yearly["year"], yearly, 1)[0], atol=0.002)
    truth = later.transpose("time", ...).values[:, None]
    fixed_bias, bias = (
        (forecast - truth).mean() for forecast in (climate.mean(times), climate.expected(times)[0])
    )
    print(f"bias in 2012 to 2021: {fixed_bias:.2f} K without the trend, and {bias:.2f} K with it")
    assert fixed_bias < -0.5
    assert abs(bias) < abs(fixed_bias) / 2
    assert climate.distribution(times).mean() == pytest.approx(climate.expected(times)[0].mean(), abs=0.05)
    first, last = climate.threshold(np.array(["1960-07-01", "2020-07-01"], "datetime64[ns]"), 95.0)
    np.testing.assert_array_equal(first, last)
    assert climate_of(past.sel(time=slice("1993", "2011"))).trend is None
