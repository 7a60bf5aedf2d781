"""Which of this machine's GPUs the installed torch can compute on."""

import re
import warnings
from functools import cache

import torch


@cache
def obstacle() -> str | None:
    """Why the GPUs that the driver lists are of no use. None if they are, or if there are none."""
    if not torch.cuda.device_count():  # this asks the driver's own library, which works at any version
        return None
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        is_available = torch.cuda.is_available()
    if not is_available:
        cause = f" ({str(complaints[0].message).split('. ')[0]})" if complaints else ""
        return (
            f"torch {torch.__version__} cannot start CUDA {torch.version.cuda}{cause}. "
            "Update the NVIDIA driver, or install a torch that was built for an older CUDA"
        )
    major, minor = torch.cuda.get_device_capability(0)
    built_for = [
        int(match[1]) for name in torch.cuda.get_arch_list() if (match := re.match(r"sm_(\d+)", name))
    ]
    if 10 * major + minor < min(built_for, default=0):
        return (
            f"torch {torch.__version__} needs compute capability {min(built_for) / 10}, and the GPU has "
            f"{major}.{minor}. Install a torch that was built for an older CUDA"
        )
    return None


def usable_count() -> int:
    return 0 if obstacle() else torch.cuda.device_count()
