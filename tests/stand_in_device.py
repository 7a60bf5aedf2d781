"""A device that computes on the CPU but keeps CUDA's rules, and counts what crosses to and from it.

It refuses an operation on tensors of both kinds (but for the host's scalars and indices) and `.numpy()`. It says
nothing of a GPU's speed, memory or rounding. A back end cannot be taken out of torch again, so use it through `run`:

    def steps_on_the_device(job):  # at the top level of a test file
        with stand_in_device.counting() as traffic:
            ...  # compute_device() gives the stand-in here
        return traffic

    assert stand_in_device.run(steps_on_the_device, job).waits == 0
"""

import multiprocessing
import runpy
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration

from heatcast_training.device import computing_on

NAME = "standin"
aten = torch.ops.aten

_FACTORIES = ("empty", "empty_strided", "arange", "linspace", "eye", "rand", "randn", "randint", "randperm")
_TAKING_HOST_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# The host needs their value, or the size of their result.
_WAITING = (
    aten._local_scalar_dense,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten._unique2,
)
_AUTOCAST = ("conv2d", "conv_transpose2d.input", "linear", "matmul", "mm", "bmm", "addmm", "prelu")


@dataclass
class Traffic:
    uploads: int = 0
    uploaded_bytes: int = 0
    downloads: int = 0
    downloaded_bytes: int = 0
    waits: int = 0  # for .item(), bool(), a mask as an index, or a blocking copy in either direction


_counters = []
_lock = threading.Lock()


@contextmanager
def counting():
    """The traffic of all threads while the block runs."""
    traffic = Traffic()
    with _lock:
        _counters.append(traffic)
    try:
        yield traffic
    finally:
        with _lock:
            _counters[:] = [other for other in _counters if other is not traffic]


def _count(**amounts):
    with _lock:
        for traffic in _counters:
            for name, amount in amounts.items():
                setattr(traffic, name, getattr(traffic, name) + amount)


def _count_copy(tensor, from_device, onto_device, non_blocking):
    if onto_device and not from_device:
        _count(uploads=1, uploaded_bytes=tensor.nbytes, waits=int(not non_blocking))
    if from_device and not onto_device:
        _count(downloads=1, downloaded_bytes=tensor.nbytes, waits=int(not non_blocking))


class DeviceTensor(torch.Tensor):
    """Says that it is on the device, and keeps its values in `held`, a tensor on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        # A view of a weight is an ordinary tensor, even in inference mode.
        with torch.inference_mode(held.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=f"{NAME}:0"
            )
        torch._C._set_conj(tensor, held.is_conj())
        torch._C._set_neg(tensor, held.is_neg())
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"DeviceTensor({self.held})"

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy(force=True)
        raise TypeError(f"can't convert {NAME} device type tensor to numpy. Use Tensor.cpu() first.")

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        # In inference mode, calls such as .to() and .item() arrive whole.
        decomposed = operation.decompose(*args, **kwargs)
        if decomposed is not NotImplemented:
            return decomposed
        if operation is aten.copy_.default:
            return _copy(*args, **kwargs)
        if operation is aten._to_copy.default:
            onto_device = kwargs.get("device", args[0].device).type == NAME
            _count_copy(args[0], True, onto_device, kwargs.get("non_blocking"))
        else:
            _check(operation, args, kwargs)
        return _compute(operation, *args, **kwargs)


def _held(value):
    return value.held if isinstance(value, DeviceTensor) else value


def _tensors(values):
    return [value for value in pytree.tree_leaves(values) if isinstance(value, torch.Tensor)]


def _copy(target, source, non_blocking=False):
    _count_copy(source, not source.is_cpu, not target.is_cpu, non_blocking)
    _held(target).copy_(_held(source))
    return target


def _check(operation, args, kwargs):
    """Refuse what CUDA refuses, and count what it does without being asked."""
    operands = _tensors((args, kwargs))
    if operation.overloadpacket in _TAKING_HOST_INDICES and not args[0].is_cpu:
        operands = _tensors((args[0], args[2:]))
        for index in _tensors(args[1]):
            _count_copy(index, not index.is_cpu, True, non_blocking=False)
            _count(waits=int(index.dtype == torch.bool and not index.is_cpu))
    written = _tensors([args[0] if operation._schema.is_mutable else None, kwargs.get("out")])
    if any(tensor.is_cpu and tensor.ndim for tensor in operands) or any(tensor.is_cpu for tensor in written):
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {operation} found {NAME}:0 and cpu."
        )
    _count(waits=int(operation.overloadpacket in _WAITING))


def _compute(operation, *args, **kwargs):
    """Carry an operation out on the CPU."""
    stays = (kwargs.get("device") or torch.device(NAME)).type == NAME
    if "device" in kwargs:
        kwargs["device"] = torch.device("cpu")
    generator = kwargs.get("generator")
    if stays and generator is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found '{generator.device}'.")
    given = {id(_held(tensor)): tensor for tensor in _tensors((args, kwargs))}
    result = operation(*pytree.tree_map(_held, args), **pytree.tree_map(_held, kwargs))

    def wrapped(values):
        if not (operation._schema.is_mutable and id(values) in given):
            return DeviceTensor(values)
        changed = given[id(values)]
        if (changed.shape, changed.stride()) != (values.shape, values.stride()):
            changed.data = DeviceTensor(values)
        return changed

    return pytree.tree_map_only(torch.Tensor, wrapped, result) if stays else result


def _in_low_precision(operation, *args, **kwargs):
    dtype = torch.get_autocast_dtype(NAME)
    with torch.autocast(NAME, enabled=False):
        return operation(*pytree.tree_map_only(torch.Tensor, lambda tensor: tensor.to(dtype), args), **kwargs)


class _Backend(backend_registration._DummyBackendModule):
    _initialized = True

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    # Random numbers come from the CPU's generator.
    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    @contextmanager
    def device(self, device):
        yield


@cache
def _register():
    """The libraries of the back end, which last as long as they are held."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    kernels, others = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    for name in _FACTORIES:
        packet = getattr(aten, name)
        for operation in (getattr(packet, overload) for overload in packet.overloads()):
            if any(argument.name == "device" for argument in operation._schema.arguments):
                kernels.impl(operation, partial(_compute, operation), "PrivateUse1")
    # torch.tensor(..., device=) goes round __torch_dispatch__.
    kernels.impl(
        "_copy_from",
        lambda source, target, non_blocking=False: _copy(target, source, non_blocking),
        "PrivateUse1",
    )
    others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in _AUTOCAST:
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        kernels.impl(operation, partial(_in_low_precision, operation), "AutocastPrivateUse1")
    return kernels, others


def _call(path, name, args):
    _register()
    torch.set_num_threads(1)
    with computing_on(torch.device(NAME, 0)), torch.autograd.set_multithreading_enabled(False):
        return runpy.run_path(path)[name](*args)


def run(function, *args):
    """Call a file's top-level function in a new process, whose `compute_device()` is the stand-in.

    The arguments and the result are pickled, so return arrays and not tensors. `computing_on` switches to the CPU.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_call, function.__code__.co_filename, function.__name__, args).result()
