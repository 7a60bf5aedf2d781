from dataclasses import replace

import numpy as np
import pytest
import torch

from builders import NOISY, ensemble_for, job_for, prepared, settings
from heatcast.data.prepared.store import PreparedStore
from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.experiments.loading import load_values, merged, rounds_of
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.replay import replay
from heatcast_serving.engine.stage import forecast
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_training import transfer
from heatcast_training.config import ModelConfig
from heatcast_training.losses import fair_crps
from heatcast_training.models import patches
from heatcast_training.models.noisy_unet import NoisyUNet
from heatcast_training.networks import build_network
from heatcast_training.optimisers import orthogonalised
from heatcast_training.spec import NetworkLayout


@pytest.mark.parametrize(
    "grid", [LatLonGrid.regular(12, 24), LatLonGrid.regular(13, 26, poles=True), CubedSphere(6)]
)
def test_patches_come_apart_and_together_and_their_halos_are_neighbours(grid):
    latitude, longitude = np.radians(grid.centres())
    points = torch.tensor(
        np.array(
            [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        )
    )
    count = patches.patch_count(grid)
    split = patches.split(points[None], count)
    torch.testing.assert_close(patches.merge(split, count, grid.shape), points[None])
    padded = patches.padded(split, count)
    for steps in (padded[..., 1:-1].diff(dim=2), padded[..., 1:-1, :].diff(dim=3)):
        assert steps.norm(dim=1).max() < np.radians(20)
    assert NoisyUNet(3, 2, grid, 1, (4, 4, 4))(points[None].float()).shape == (1, 2, *grid.shape)


def test_orthogonalising_keeps_the_directions_and_evens_the_sizes():
    matrix = (
        torch.randn(16, 40, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, -1.5, 16)[:, None]
    )
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    in_its_basis = left.T @ orthogonalised(matrix) @ right.T
    torch.testing.assert_close(in_its_basis, torch.diag(in_its_basis.diag()), atol=1e-3, rtol=0)
    assert (in_its_basis.diag() - 1).abs().max() < 0.35


def test_the_almost_fair_crps_by_hand():
    members, target = torch.tensor([[0.0], [4.0]]), torch.tensor([1.0])
    assert [fair_crps(members, target, fairness).item() for fairness in (1, 0, 0.75)] == [0, 1, 0.25]
    assert fair_crps(members[1:], target, 0.75).item() == 3


def test_the_network_learns_a_spread_and_a_member_is_its_identity(source):
    experiment, store_uri, ensemble = ensemble_for(
        merged(settings(source, **NOISY), {"training": {"checkpoints": 1}})
    )
    request = Inference.of(experiment, store_uri, ensemble).request.varied("learned")
    request = replace(request, starts=request.starts[:3])
    members = open_forecast(forecast(request).uri)["t2m"].load()
    spread = members.std("realization").mean(("time", "latitude", "longitude")).values
    truth = np.array(
        [
            request.record.observed("t2m", start + members["prediction_timedelta"].values)
            for start in request.starts
        ]
    )
    error = np.sqrt(
        ((members.mean("realization") - truth) ** 2).mean(("time", "latitude", "longitude"))
    ).values
    assert 0.4 < spread[-1] / error[-1] < 1.3
    assert spread[-1] > spread[0] > 0
    assert len(np.unique(members.isel(time=0, prediction_timedelta=-1, latitude=6, longitude=0))) == 8

    np.testing.assert_array_equal(open_forecast(replay(request, 5))["t2m"][:, :, 0], members[:, :, 5])
    in_pairs = open_forecast(forecast(request.varied("learned", batch_size=2, vectors=3)).uri)["t2m"]
    np.testing.assert_allclose(in_pairs, members[:, :, :6], atol=0.01)


@pytest.mark.parametrize(
    ("changes", "grid", "method"),
    [
        ({}, LatLonGrid.regular(12, 24), "learned"),
        (
            {"data": {"face_size": 4}, "model": {"options": {"widths": [8, 16, 32]}}},
            LatLonGrid.regular(8, 16),
            "learned",
        ),
        ({"data": {"grid": "cube", "face_size": 8}}, CubedSphere(8), "learned"),
        (
            {"data": {"face_size": 8}, "model": {"name": "dlwp"}, "training": {"loss": {"name": "mse"}}},
            CubedSphere(8),
            "bred",
        ),
    ],
)
def test_files_that_extend_quick_still_train(source, changes, grid, method):
    short = {
        "training": {"epochs": 1, "samples_per_epoch": 8, "validation_samples": 2},
        "forecast": {"days": 2},
    }
    experiment, store_uri = prepared(merged(merged(load_values("quick", [str(source)]), short), changes))
    job = job_for(experiment, store_uri)
    assert np.isfinite(job.carry_out(job.stage()).epochs[0].validation_loss)
    assert PreparedStore(store_uri).grid == grid
    assert experiment.forecast.perturbation.method == method


def test_quick_fine_tunes_a_dlwp_on_its_own_cube_with_bred_vectors(source):
    first = settings(source)
    quick = {key: value for key, value in load_values("quick").items() if key != "data"}
    rounds = [
        rounds_of(first)[0],
        rounds_of(quick | {"data": first["data"] | {"grid": "auto", "face_size": "auto"}})[0],
    ]
    final = plan(rounds).experiment
    assert (final.model.name, final.data.grid, final.data.face_size) == ("dlwp", "cube", 8)
    assert final.forecast.perturbation.method == "bred"


@pytest.mark.parametrize("name", ["dlwp", "noisy-unet"])
def test_reordered_channels_leave_a_hidden_layer_of_the_same_width_alone(name):
    def layout(*channels):
        options = {"input_times": 2, "output_times": 2, "forcings": (), "options": {"widths": [4, 4]}}
        model = ModelConfig(name=name, inputs=channels, outputs=channels, **options)
        return NetworkLayout(model=model, grid=CubedSphere(4), step_hours=6, static=())

    torch.manual_seed(0)
    before, after = layout("t2m", "z500"), layout("z500", "t2m")
    parent, child = build_network(before), build_network(after)
    for parameter in parent.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    transfer.load_parent(child, after, parent.state_dict(), before)
    fields, swapped = torch.randn(1, 4, 6, 4, 4), [1, 0, 3, 2]
    torch.testing.assert_close(child(fields[:, swapped])[:, swapped], parent(fields))
