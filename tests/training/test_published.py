"""Reading published packages: the authors' own outputs, other spellings, and what is refused."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from heatcast.errors import UserError
from heatcast_training.models.dlwp import DLWP
from heatcast_training.published import dlwp
from heatcast_training.published.package import our_name
from heatcast_training.published.stage import import_packages
from heatcast_training.published.torch_files import TorchFile
from heatcast_training.saved import SavedModel
from hens_like import CHANNELS, WEIGHTS, write_amplitudes, write_package


def imported(*places):
    (checkpoint,) = import_packages([str(place) for place in places])
    return SavedModel(checkpoint.uri)


@pytest.fixture
def package(tmp_path):
    return write_package(tmp_path / "package")


@pytest.mark.parametrize("is_zip", [True, False])
def test_both_of_torchs_formats_read_as_torch_reads_them(tmp_path, is_zip):
    whole = torch.randn(6, 5, dtype=torch.complex64)
    saved = {"view": whole[1:4].T, "same storage": whole[5], "half": torch.randn(3).bfloat16()}
    torch.save({"state": saved}, tmp_path / "file", _use_new_zipfile_serialization=is_zip)
    with (tmp_path / "file").open("rb") as file:
        tensors = {name: tensor.read() for name, tensor in TorchFile(file, "file").tensors("state").items()}
    torch.testing.assert_close(tensors, saved, atol=0, rtol=0)


def test_the_trainers_own_file_gives_the_same_weights_as_the_converted_one(outside_data, tmp_path):
    folder = outside_data("checkpoints/hens")
    shutil.copytree(folder, tmp_path / "hens", copy_function=shutil.copyfile)
    shutil.copyfile(folder / "trainer_format.tar", tmp_path / "hens" / WEIGHTS)
    converted, unconverted = imported(folder), imported(tmp_path / "hens")
    torch.testing.assert_close(dict(unconverted.weights()), dict(converted.weights()), atol=0, rtol=0)
    assert len(converted.spec.input_names) == 110


def test_nvidias_network_gives_its_own_output_and_ours_with_those_weights_does_not(outside_data):
    folder = outside_data("checkpoints/dlwp")
    model, given = imported(folder), np.load(folder / "network_io.npz")
    inputs, expected = (
        torch.from_numpy(given["input"][:, dlwp._INPUT_ORDER]),
        torch.from_numpy(given["output"]),
    )
    ours = DLWP(18, 14, model.spec.model.options["widths"])
    model.weights().fill(ours)
    with torch.no_grad():
        torch.testing.assert_close(model.network()(inputs), expected, atol=1e-4, rtol=0)
        assert (ours(inputs) - expected).abs().max() > 0.01


def test_channels_get_our_names():
    theirs = ["u100", "u100m", "v10m", "2d", "d2m", "q50", "tcwv"]
    assert [our_name(name) for name in theirs] == ["u100hPa", "u100", "v10", "d2m", "d2m", "q50", "tcwv"]


def test_a_zip_a_parent_folder_and_the_weights_file_all_name_the_same_checkpoint(package, tmp_path):
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path, "package")
    keys = {import_packages([str(place)])[0].key for place in (package, archive, tmp_path, package / WEIGHTS)}
    assert len(keys) == 1
    assert import_packages([str(write_package(tmp_path / "other", seed=1))])[0].key not in keys


def test_published_amplitudes_are_kept_in_standard_deviations(package, tmp_path):
    amplitudes = write_amplitudes(tmp_path / "errors.nc", {"t2m": 1.2, "d2m": 2.4, "z500": 150})
    assert imported(package, amplitudes).spec.published.errors_48h == pytest.approx(
        {"t2m": 0.1, "d2m": 0.2, "z500": 0.1}
    )
    with pytest.raises(UserError, match="no positive value for d2m, z500"):
        imported(package, write_amplitudes(tmp_path / "few.nc", {"t2m": 1.2}))


@pytest.mark.parametrize("is_zip", [True, False])
def test_a_pickle_that_would_run_code_is_refused_and_runs_nothing(package, tmp_path, is_zip):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    state = torch.load(package / WEIGHTS) | {"params": MakesAFolder()}
    torch.save(state, package / WEIGHTS, _use_new_zipfile_serialization=is_zip)
    with pytest.raises(UserError, match=r"would run code \(posix.mkdir\)"):
        imported(package)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("name", [WEIGHTS, "config.json", "global_stds.npy", "land_mask.nc"])
@pytest.mark.parametrize("share", [0, 0.1, 0.98])
def test_a_truncated_file_is_named(package, name, share):
    os.truncate(package / name, int(share * (package / name).stat().st_size))
    with pytest.raises(UserError, match=f"{Path(name).name} is truncated"):
        imported(package)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel_names": ["t2m", "2d", "ozone"]}, "does not know, or has twice: ozone"),
        ({"channel_names": list(CHANNELS)[:2]}, "read 39 channels, but its config.json gives 38"),
        ({"grid_num_frequencies": 8}, "read 39 channels, but its config.json gives 23"),
        ({"pos_embed": "direct"}, "its pos_embed is 'direct'"),
        ({"embed_dim": 16}, "do not fit the network"),
    ],
)
def test_a_package_with_other_channels_or_layers_is_refused_with_the_cause(package, changes, message):
    config = json.loads((package / "config.json").read_text())
    (package / "config.json").write_text(json.dumps(config | changes))
    with pytest.raises(UserError, match=message):
        imported(package)


def test_a_folder_of_something_else_is_refused(tmp_path):
    with pytest.raises(UserError, match="holds no package"):
        imported(tmp_path)


def test_a_zip_beyond_the_limits_is_refused(package, tmp_path):
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros", bytes(1 << 27))
    with pytest.raises(UserError, match="beyond the limit for a zip"):
        imported(tmp_path / "large.zip")


def test_deviations_of_zero_are_refused(package):
    path = Path(package, "global_stds.npy")
    np.save(path, 0 * np.load(path))
    with pytest.raises(UserError, match="no positive deviation"):
        imported(package)


@pytest.mark.parametrize(
    "changes", [{"img_shape_x": 72_100, "img_shape_y": 144_000}, {"grid_num_frequencies": 10**9}]
)
def test_an_impossible_grid_is_refused_before_it_is_allocated(package, changes):
    path = Path(package, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    with pytest.raises(UserError, match="which no such network has"):
        imported(package)
