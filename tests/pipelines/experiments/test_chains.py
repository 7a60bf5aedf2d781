import pytest

from builders import job_for, trained, weather
from heatcast.data.preparing.stage import prepare
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.planning.plan import plan
from heatcast_training.saved import SavedModel

SHRUNK = [
    "data.face_size=8",
    "training={epochs: 1, samples_per_epoch: 16, validation_samples: 4, precision: float32}",
]
DIRECT = ["model={options: {filters: 2}, output_times: 4}", "forecast.days=4"]


@pytest.mark.parametrize(
    ("name", "more", "losses", "kinds"),
    [
        ("extnet-small", DIRECT, ["mse", "exponential"], 1),
        ("heatnet-small", DIRECT, ["mse", "exponential"], 1),
        ("dlwp-crps-small", ["model.options.widths=[4, 4]"], ["mse", "crps"], 1),
        ("transfer-small", ["model.options.widths=[4, 4]", "data.sources={source}"], ["mse", "mse"], 2),
    ],
)
def test_each_packaged_chain_trains_round_by_round(name, more, losses, kinds, source, tmp_path):
    weather(rows=18, seed=2).assign_attrs(data_kind="another planet").to_netcdf(tmp_path / "other.nc")
    overrides, checkpoint = [*SHRUNK, *(item.replace("{source}", str(source)) for item in more)], None
    for planned in plan(load(name, [str(tmp_path / "other.nc")], overrides)).rounds:
        checkpoint = trained(
            job_for(planned.experiment, prepare(planned.experiment.data, planned.analysis), parent=checkpoint)
        )
    lineage = SavedModel(checkpoint.uri).spec.lineage
    assert [origin.loss for origin in lineage] == losses
    assert (len({origin.data_kind for origin in lineage}), lineage[-1].data_kind) == (kinds, "another planet")
