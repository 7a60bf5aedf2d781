import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from heatcast.sphere.latlon import LatLonGrid
from heatcast_training import networks
from heatcast_training.config import ModelConfig
from heatcast_training.network_size import network_size
from heatcast_training.spec import NetworkLayout

GRID = LatLonGrid.regular(16, 32)


def layout(name, **options):
    channels = {"inputs": ("t2m",), "outputs": ("t2m",), "input_times": 1, "output_times": 1, "forcings": ()}
    return NetworkLayout(
        model=ModelConfig(name=name, options=options, **channels), grid=GRID, step_hours=6, static=()
    )


def test_a_small_network_is_counted_as_by_hand(monkeypatch):
    def wide(in_channels, out_channels):
        first, last = (
            torch.nn.Conv2d(in_channels, 100, 1, bias=False),
            torch.nn.Conv2d(100, out_channels, 1, bias=False),
        )
        return torch.nn.Sequential(first, torch.nn.GELU(), last)

    monkeypatch.setitem(networks._BUILT_IN, "wide", wide)
    size, field = network_size(layout("wide")), 4 * 16 * 32
    assert (size.weight_bytes, size.flops) == (4 * 200, 2 * 200 * 16 * 32)
    assert size.inference_bytes == 201 * field  # the input, and the hidden layer before and after GELU
    assert size.kept_bytes == pytest.approx(202 * field, abs=8)
    assert size.training_bytes >= 300 * field  # and a gradient of the hidden layer


def test_the_sfno_has_torchs_own_count_of_arithmetic_and_checkpointing_keeps_less():
    small = layout("sfno", scale_factor=2, width=8, blocks=4)
    network = networks.build_network(small)
    with torch.no_grad(), FlopCounterMode(display=False) as counted:
        network(torch.zeros(1, 1, *GRID.shape))
    assert network_size(small).flops == counted.get_total_flops()
    assert network_size(small, checkpointing=True).kept_bytes < 0.6 * network_size(small).kept_bytes
