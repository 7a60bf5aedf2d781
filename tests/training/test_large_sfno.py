"""What lets the large SFNO fit: the forward pass in parts, bfloat16, and weights that are loaded in pieces."""

import tracemalloc

import pytest
import torch
from safetensors.torch import load_file

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training import weights
from heatcast_training.models import SFNO, sfno_in_parts
from heatcast_training.network_size import measured

GRID = LatLonGrid.regular(33, 64, poles=True)


def network(scale_factor=2, width=12):
    torch.manual_seed(0)
    return SFNO(5, 3, grid=GRID, scale_factor=scale_factor, width=width, blocks=3).eval()


@pytest.mark.parametrize("scale_factor", [1, 2, 3])
@torch.no_grad()
def test_the_pass_in_parts_equals_the_plain_one(scale_factor, monkeypatch):
    sfno, fields = network(scale_factor), torch.randn(2, 5, *GRID.shape)
    expected, before = sfno(fields), fields.clone()
    monkeypatch.setattr(sfno_in_parts, "PART_VALUES", 2500)
    torch.testing.assert_close(sfno(fields), expected, atol=2e-5, rtol=0)
    assert torch.equal(fields, before)
    with torch.autocast("cpu", torch.bfloat16):
        rounded = sfno(fields)
    assert rounded.dtype == torch.float32
    assert 0 < (rounded - expected).std() < 0.02 * expected.std()


def test_the_large_presets_activations_are_a_third_of_the_plain_ones():
    grid = LatLonGrid.regular(721, 1440, poles=True)
    sfno = measured(lambda: SFNO(110, 74, grid=grid, preset="large"), (1, 110, *grid.shape))
    assert sfno.weight_bytes == pytest.approx(8.9e9, rel=0.01)
    assert sfno.inference_bytes < 17.4e9 / 3


def test_weights_are_loaded_with_no_second_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(weights, "_PIECE_VALUES", 1 << 14)
    saved, uri = network(width=128).state_dict(), str(tmp_path / "weights.safetensors")
    saved = {name: torch.randn_like(tensor) for name, tensor in saved.items()}
    weights.save_weights(uri, saved)
    torch.testing.assert_close(load_file(uri), saved, atol=0, rtol=0)

    filled = network(width=128)
    tracemalloc.start()  # sees the file's bytes and NumPy's arrays, but not the network
    weights.StoredWeights(uri).fill(filled)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    torch.testing.assert_close(dict(filled.state_dict()), saved, atol=0, rtol=0)
    assert peak < 0.1 * sum(tensor.nbytes for tensor in saved.values())
    with pytest.raises(UserError, match="not those of the network"):
        weights.StoredWeights(uri).fill(network())


def test_buffers_of_every_type_and_shape_come_back(tmp_path):
    saved = {
        "count": torch.tensor(3),
        "mask": torch.tensor([True, False]),
        "half": torch.randn(2, 3).bfloat16(),
        "waves": torch.randn(4, dtype=torch.complex64),
        "empty": torch.zeros(0, 2),
    }
    weights.save_weights(uri := str(tmp_path / "weights.safetensors"), saved)
    torch.testing.assert_close(dict(weights.StoredWeights(uri)), saved, atol=0, rtol=0)
    torch.testing.assert_close(load_file(uri), saved, atol=0, rtol=0)
