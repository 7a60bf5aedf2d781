import pytest
import torch

from heatcast.sphere.cube import halo_index
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training import losses
from heatcast_training.models import DLWP, SFNO, HeatNet, HeatwaveClassifier
from heatcast_training.models.cube_layers import CubeConv, Faces, MergingConv, join


def count(network):
    return sum(parameter.numel() for parameter in network.parameters())


def test_the_papers_parameter_counts():
    assert count(DLWP(in_channels=12, out_channels=8)) == 672_080
    assert count(HeatNet(in_channels=100, out_channels=28)) == 1_799_512


@pytest.mark.parametrize(("preset", "millions"), [("small", 48.6), ("medium", 218.6), ("large", 1123)])
def test_sfno_presets_counting_a_complex_weight_once(preset, millions):
    with torch.device("meta"):
        network = SFNO(preset=preset)
    pairs = sum(block.spectral.numel() // 2 for block in network.blocks)
    assert count(network) - pairs == pytest.approx(1e6 * millions, rel=0.02)


def test_the_fast_convolution_is_the_plain_one_with_the_north_mirrored():
    torch.manual_seed(0)
    conv, cube = (
        CubeConv(3, 4, dilation=2).double(),
        torch.randn(2, 3, 6, 8, 8, dtype=torch.float64, requires_grad=True),
    )
    padded = cube.flatten(2)[:, :, torch.from_numpy(halo_index(8, 2))]
    faces = [conv.equatorial(padded[:, :, face]) for face in range(4)]
    expected = torch.stack(
        [*faces, conv.polar(padded[:, :, 4]), conv.polar(padded[:, :, 5].flip(2)).flip(2)], dim=2
    )
    actual = conv(Faces.split(cube)).merge()
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(output.sin().sum(), cube)[0] for output in (actual, expected))
    )


def test_the_merging_convolution_is_the_plain_one_on_the_upsampled_join():
    torch.manual_seed(0)
    conv = MergingConv(5, 4).double()
    coarse, fine = (Faces.split(torch.randn(2, c, 6, n, n, dtype=torch.float64)) for c, n in ((2, 4), (3, 8)))
    torch.testing.assert_close(conv(fine, coarse), CubeConv.forward(conv, join(coarse.upsampled(2), fine)))


def test_dlwps_gradient_checks_through_the_capped_activation():
    torch.manual_seed(0)
    cube = (30 * torch.randn(1, 1, 6, 2, 2, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(DLWP(1, 1, widths=(2, 2)).double(), cube)


def test_sfno_commutes_with_a_turn_about_the_axis():
    torch.manual_seed(0)
    network, fields = (
        SFNO(3, 2, scale_factor=2, width=8, blocks=3, grid=LatLonGrid.regular(17, 32, poles=True)),
        torch.randn(2, 3, 17, 32),
    )
    torch.testing.assert_close(network(fields.roll(4, -1)), network(fields).roll(4, -1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("branches", [1, 2])
def test_the_classifier_gives_one_logit_a_sample(branches):
    assert HeatwaveClassifier(branches=branches)(torch.randn(3, 4, 64, 64)).shape == (3,)


def test_the_exponential_loss_is_the_formula_and_survives_outliers():
    p, t = torch.tensor([0.5, -1.0]), torch.tensor([2.0, 0.3])
    torch.testing.assert_close(
        losses.exponential(p, t, 0.3, 0.7),
        0.3 * (p.exp() - t.exp()) ** 2 + 0.7 * ((-p).exp() - (-t).exp()) ** 2,
    )
    outlier = torch.tensor([200.0], dtype=torch.bfloat16, requires_grad=True)
    loss = losses.exponential(outlier, torch.zeros(1), 0.5, 0.5).sum()
    loss.backward()
    assert loss.isfinite()
    assert 0 < outlier.grad < torch.inf


def test_the_fair_crps_loss():
    assert losses.fair_crps(torch.tensor([0.0, 1.0, 5.0]), torch.tensor(2.0)) == pytest.approx(2 - 10 / 6)


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_an_sfno_block_is_its_plain_formula(depth):
    torch.manual_seed(0)
    block = SFNO(1, 1, scale_factor=2, width=3, blocks=3, grid=LatLonGrid.gaussian(16)).blocks[depth]
    state = torch.randn(2, 3, *((16, 32) if depth == 0 else (8, 16)))
    coefficients = block.analysis.analyse(state)
    mixed = torch.einsum("bilm,lio->bolm", coefficients, torch.view_as_complex(block.spectral))
    filtered = torch.nn.functional.gelu(block.spectral_norm(block.synthesis.synthesise(mixed)))
    resampled = state if depth == 1 else block.synthesis.synthesise(coefficients)
    expected = block.mlp_norm(block.mlp(filtered)) + torch.einsum(
        "oi,biyx->boyx", block.skip.weight, resampled
    )
    torch.testing.assert_close(block(state), expected)
    with torch.inference_mode():
        torch.testing.assert_close(block(state), expected)
