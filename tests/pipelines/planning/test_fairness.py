import numpy as np
import pytest

from builders import SPLITS, prepared, registered_for, settings, summers, weather
from heatcast.data.prepared.store import PreparedStore
from heatcast.errors import UserError
from heatcast_pipelines.chain.commands import fitted_to_disk
from heatcast_pipelines.experiments.loading import rounds_of
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.planning.sizing import estimate, limits

SWAPPED = SPLITS | {"train": SPLITS["test"], "test": SPLITS["train"]}


def test_a_fine_tune_is_not_tested_on_what_any_ancestor_learnt(source, tiny):
    grandchild = [{"training": {"epochs": 1}}, {"data": {"splits": SWAPPED}}]
    with pytest.raises(UserError, match="Round 1 has learnt from 2001-05-01 to 2001-08-31"):
        plan(rounds_of(settings(source, finetunes=grandchild)))
    parent = str(registered_for(settings(source)))
    with pytest.raises(UserError, match=r"tiny-checkpoint/\d+ has learnt from 2001-05-01"):
        plan(rounds_of(settings(source, parent=parent, data={"splits": SWAPPED})))
    assert plan(rounds_of(settings(source, parent=parent))).parents


def test_the_same_dates_of_other_data_are_only_noted(source, tmp_path):
    weather(seed=1).assign_attrs(data_kind="a reanalysis").to_netcdf(tmp_path / "other.nc")
    other = {"data": {"sources": [str(tmp_path / "other.nc")], "splits": SWAPPED}}
    assert "the scores are too good" in plan(rounds_of(settings(source, finetunes=[other]))).notes[-1]


@pytest.mark.parametrize("is_in_source", [False, True])
def test_a_daily_models_truth_is_derived_from_daily_means_as_its_members_are(tmp_path, is_in_source):
    data = weather(summers(6))
    by_day = np.cos(np.pi / 2 * np.arange(data.sizes["time"]))[:, None, None] + 0 * data["t2m"]
    data["u10"], data["v10"] = (
        (3 + 6 * by_day).assign_attrs(units="m s-1"),
        (4 + 0 * by_day).assign_attrs(units="m s-1"),
    )
    if is_in_source:
        data["si10"] = np.hypot(data["u10"], data["v10"]).assign_attrs(units="m s-1")
    data.to_netcdf(tmp_path / "wind.nc")
    daily = {"variables": ["t2m", "u10", "v10"], "targets": ["t2m", "si10"], "daily_mean": True}
    experiment, store_uri = prepared(settings(tmp_path / "wind.nc", data=daily))
    np.testing.assert_allclose(PreparedStore(store_uri).read("si10", slice(5), "source"), 5, atol=1e-5)
    assert experiment.products.heatwave_floor_kelvin == 291.15


def test_the_starts_are_cut_to_the_free_disk_only_if_that_is_asked_for(source, monkeypatch, new_storage):
    new_storage()
    planned, fixed = (
        plan(rounds_of(settings(source, forecast={"starts": 60, "fit_disk": fit}))) for fit in (True, False)
    )
    needed = fitted_to_disk(planned)[1].estimate.as_json()["peak_disk_bytes"] - 7e6
    for module in (estimate, limits):
        monkeypatch.setattr(module, "free_bytes", lambda folder: 0.6 * needed)
    fitted, chain = fitted_to_disk(planned)
    assert 1 < fitted.experiment.forecast.starts < 30
    assert not chain.estimate.obstacles
    assert fitted_to_disk(fixed)[1].estimate.obstacles
