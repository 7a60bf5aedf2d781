"""The SFNO split over real ranks by bands of latitude, against one rank."""

from functools import partial

import pytest
import torch
from safetensors.torch import load_file

import ranks
from builders import job_for, prepared, settings, weather
from heatcast.errors import UserError
from heatcast_training.snapshot import StoredSnapshot
from ranks import Breaking, changed

SFNO = {
    "name": "sfno",
    "options": {"scale_factor": 2, "width": 6, "blocks": 3},
    "input_times": 1,
    "output_times": 1,
}
LEAN = {"sharded": True, "activation_checkpointing": True}
SPLITS = {
    "two": {"workers": 2, "spatial_ranks": 2},
    "four": {"workers": 4, "spatial_ranks": 4},
    "two by two": {"workers": 4, "spatial_ranks": 2},
    "two by two, sharded": {"workers": 4, "spatial_ranks": 2, "accumulation_steps": 2, **LEAN},
}


@pytest.fixture(scope="module")
def odd_source(tmp_path_factory):
    path = tmp_path_factory.mktemp("odd") / "weather.nc"
    weather(rows=15).to_netcdf(path)
    return path


@pytest.fixture(scope="module")
def job(odd_source):
    whole = job_for(*prepared(settings(odd_source, data={"grid": "source"}, model=SFNO)))
    return changed(whole, samples_per_epoch=24, max_gradient_norm=1, validation_samples=6, loss={"calls": 2})


@pytest.fixture(scope="module")
def results(job, tmp_path_factory):
    """The folder of what 4, 2 and 1 ranks made. One run begins on 4, goes on with 2 and ends on 1."""
    folder = tmp_path_factory.mktemp("ranks")
    snapshots = {world: tmp_path_factory.mktemp("snapshots") for world in (4, 2)}
    calls = {world: [partial(ranks.activation_bytes, folder / f"activations-{world}")] for world in (4, 2, 1)}
    for name, split in {**SPLITS, "one": {"workers": 1}}.items():
        calls[split["workers"]] += [
            partial(ranks.first_step, changed(job, **split), folder / f"step-{name}"),
            partial(ranks.fit, changed(job, **split), folder / f"weights-{name}"),
        ]

    saving, resumed = changed(job, save_every_steps=1), folder / "weights-resumed"
    on_four, on_two = changed(saving, **SPLITS["two by two, sharded"]), changed(saving, workers=2, **LEAN)
    calls[4].append(partial(ranks.fit, on_four, resumed, Breaking(snapshots[4], break_at=3)))
    calls[2].append(partial(ranks.fit, on_two, resumed, ranks.Moving(snapshots[4], snapshots[2], break_at=5)))
    for world in (4, 2):
        ranks.run(world, folder, calls[world])
        (folder / f"snapshots-{world}").symlink_to(snapshots[world])
    for call in calls[1]:
        call()
    ranks.fit(job, resumed, ranks.Moving(snapshots[2], tmp_path_factory.mktemp("snapshots")))
    return folder


@pytest.mark.parametrize("name", SPLITS)
def test_the_loss_and_the_gradients_equal_one_ranks(results, name):
    actual, expected = load_file(results / f"step-{name}"), load_file(results / "step-one")
    assert actual.keys() == expected.keys()
    for key, value in expected.items():
        assert value.abs().max() > 0, key
        torch.testing.assert_close(actual[key], value, atol=2e-5 * float(value.abs().max()), rtol=0, msg=key)


@pytest.mark.parametrize("name", [*SPLITS, "resumed"])
def test_the_trained_weights_equal_one_ranks(results, job, name):
    expected, before = load_file(results / "weights-one"), ranks.trainer_for(job).network.state_dict()
    assert max((expected[key] - before[key]).abs().max() for key in before) > 0.01
    torch.testing.assert_close(load_file(results / f"weights-{name}"), expected, atol=5e-5, rtol=0)


def test_each_of_four_ranks_holds_about_a_quarter_of_the_activations(results):
    one, four = (int(load_file(results / f"activations-{world}")["bytes"]) for world in (1, 4))
    print(f"{four / one:.3f} of one rank's activations")
    assert 0.2 < four / one < 0.35


def test_each_rank_writes_its_own_shards_with_no_pickle_and_a_lost_one_is_noticed(results):
    folder = results / "snapshots-4"
    assert [StoredSnapshot(results / f"snapshots-{world}").progress.step for world in (4, 2)] == [2, 4]
    assert {path.suffix for path in folder.iterdir()} == {".json", ".safetensors"}
    shards = sorted(folder.glob("*.safetensors"))
    sizes = [path.stat().st_size for path in shards]
    assert len(shards) == 4
    assert max(sizes) < 0.4 * sum(sizes)
    shards[2].unlink()
    with pytest.raises(UserError, match="is missing"):
        StoredSnapshot(folder)


def test_other_hardware_finds_the_same_stage(job):
    assert changed(job, **SPLITS["two by two, sharded"]).stage() == job.stage()
    assert changed(job, learning_rate=1e-4).stage() != job.stage()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"training": {"workers": 2, "spatial_ranks": 2}}, "'dlwp' cannot be split"),
        ({"training": {"workers": 2, "spatial_ranks": 4}}, "multiple of spatial_ranks"),
        (
            {"data": {"grid": "source"}, "model": SFNO, "training": {"workers": 8, "spatial_ranks": 8}},
            "too few for 8 ranks",
        ),
    ],
)
def test_a_split_that_cannot_work_is_refused_in_planning(odd_source, sections, message):
    with pytest.raises(UserError, match=message):
        prepared(settings(odd_source, **sections))
