"""torch's answers are imitated: those of a driver that is too old, and of a GPU that is."""

import warnings

import pytest
import torch

from heatcast.runtime import gpus
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast_pipelines.operations.doctor import checks
from heatcast_training.device import compute_device


@pytest.fixture
def cuda(monkeypatch):
    def imitate(**answers):
        usual = {
            "device_count": lambda: 1,
            "is_available": lambda: True,
            "current_device": lambda: 0,
            "get_device_capability": lambda _: (8, 9),
            "get_arch_list": lambda: ["sm_75", "sm_90a", "sm_120", "compute_120"],
        }
        for name, answer in (usual | answers).items():
            monkeypatch.setattr(torch.cuda, name, answer)

    gpus.obstacle.cache_clear()
    yield imitate
    gpus.obstacle.cache_clear()


def old_driver():
    warnings.warn(
        "The NVIDIA driver on your system is too old (found version 12020). Please update.", stacklevel=1
    )
    return False


@pytest.mark.parametrize(
    ("answers", "reason"),
    [
        ({"is_available": old_driver}, "too old (found version 12020)"),
        ({"get_device_capability": lambda _: (7, 0)}, "needs compute capability 7.5, and the GPU has 7.0"),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_left_alone_and_doctor_says_why(cuda, answers, reason):
    cuda(**answers)
    assert compute_device().type == "cpu"
    (ray,) = (check for check in checks(ExecutionConfig(), "heatcast") if check.name == "Ray")
    assert "0 GPUs, since" in ray.detail
    assert reason in ray.detail


def test_on_a_gpu_convolutions_and_products_are_both_float32(cuda, monkeypatch):
    cuda()
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    assert compute_device() == torch.device("cuda", 0)
    assert "tf32" not in (torch.backends.cudnn.conv.fp32_precision, torch.backends.cuda.matmul.fp32_precision)
