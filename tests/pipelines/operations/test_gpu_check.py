import torch

import stand_in_device
from heatcast.sphere.cube import CubedSphere
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.operations.gpu_check import gpu_checks, layout_for

DLWP = layout_for("dlwp", CubedSphere(8), options={"widths": [8, 8]})
SFNO = layout_for("sfno", LatLonGrid.regular(66, 132), options={"scale_factor": 1, "width": 4, "blocks": 2})


def failures(layouts):
    return [check.name for check in gpu_checks(layouts) if not check.passed]


def with_a_sound_and_a_faulty_fft():
    sound, irfft = list(gpu_checks([DLWP, SFNO])), torch.fft.irfft

    def striped(spectrum, **options):
        fields = irfft(spectrum, **options)
        return fields if fields.is_cpu else fields + fields.roll(1, -2)

    torch.fft.irfft = striped
    return sound, failures([DLWP, SFNO])


def test_a_sound_device_passes_and_a_faulty_kernel_fails_the_networks_that_use_it():
    sound, failed = stand_in_device.run(with_a_sound_and_a_faulty_fft)
    assert [check.passed for check in sound] == [True] * 9
    assert {"sfno forecast in float32", "sfno training in float32"} <= set(failed)
    assert all(name.startswith("sfno") for name in failed)


def test_without_a_gpu_that_is_the_one_failure(monkeypatch):
    monkeypatch.setattr("heatcast.runtime.gpus.usable_count", lambda: 0)
    assert failures([DLWP]) == ["GPU"]
