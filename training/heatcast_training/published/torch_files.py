"""Reads what `torch.save` wrote, one tensor at a time, and runs nothing that the file names.

Torch's own safe loader would read all of a file in the old format at once, and one HENS checkpoint is 8.9 GB.
"""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from heatcast.errors import UserError

_OLD_FORMAT_MARK = 0x1950A86A20F9469CFC6C
_COUNT_BYTES = 8  # before each storage, in the old format
_READ_BYTES = 1 << 24
_STORAGE_TYPES = {
    "FloatStorage": torch.float32,
    "DoubleStorage": torch.float64,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "ComplexFloatStorage": torch.complex64,
    "ComplexDoubleStorage": torch.complex128,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
}
# What trainers save beside the weights. These are read as empty stand-ins, and never imported.
_SKIPPED_MODULES = ("makani.utils.YParams", "ruamel.yaml")
_SKIPPED_NAMES = {
    "numpy.dtype",
    "numpy.ndarray",
    "_codecs.encode",
    "torch.Size",
    "__builtin__.set",
    *(f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
}


class _Storage(NamedTuple):
    key: str
    dtype: torch.dtype
    values: int


class _Place(NamedTuple):
    """Where a tensor lies in its storage."""

    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Skipped:
    """Takes whatever a pickle does to an object, and keeps none of it."""

    def __init__(self, *_: object, **__: object) -> None:
        pass

    __setstate__ = __setitem__ = append = extend = __init__


class _Dictionary(dict[Any, Any]):
    """For an OrderedDict, which may carry attributes."""

    def __setstate__(self, _: object) -> None:
        pass


class _RefusedError(Exception):
    pass


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], storages: dict[str, _Storage]) -> None:
        super().__init__(file)
        self._storages = storages

    def find_class(self, module: str, name: str) -> Any:
        """Each answer is made anew, so that a pickle which alters one changes nothing outside itself."""
        path = f"{module}.{name}"
        if module == "torch" and name in _STORAGE_TYPES:
            return _STORAGE_TYPES[name]
        if path == "torch._utils._rebuild_tensor_v2":
            return lambda storage, offset, shape, strides, *_: _Place(storage, offset, shape, strides)
        if path == "torch._utils._rebuild_parameter":
            return lambda place, *_: place
        if path == "collections.OrderedDict":
            return type(name, (_Dictionary,), {})
        if path in _SKIPPED_NAMES or module.startswith(_SKIPPED_MODULES):
            return type("Skipped", (_Skipped,), {})
        raise _RefusedError(path)

    def persistent_load(self, pid: Any) -> _Storage:
        _, dtype, key, _device, values = pid[:5]
        return self._storages.setdefault(key, _Storage(key, dtype, values))


@dataclass(frozen=True)
class LazyTensor:
    shape: tuple[int, ...]
    read: Callable[[], Tensor]

    def mapped(self, change: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> "LazyTensor":
        return LazyTensor(shape, lambda: change(self.read()))


class TorchFile:
    """`file` must stay open while its tensors are read."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self._name = file, name
        self._storages: dict[str, _Storage] = {}
        with self._explained():
            is_zip = file.read(2) == b"PK"
            file.seek(0)
            self.content, self._open_storage = self._zip_format() if is_zip else self._old_format()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except _RefusedError as error:
            raise UserError(
                f"{self._name} is refused: loading it would run code ({error}). Only weights are imported."
            ) from None
        except Exception as error:  # a damaged pickle can raise nearly anything
            raise UserError(
                f"{self._name} is truncated, or is not a PyTorch checkpoint ({type(error).__name__}: {error}). "
                "Download it again."
            ) from error

    def _unpickled(self, file: IO[bytes]) -> Any:
        return _Unpickler(file, self._storages).load()

    def _zip_format(self) -> tuple[Any, Callable[[str], IO[bytes]]]:
        archive = zipfile.ZipFile(self._file)
        folder = archive.namelist()[0].split("/")[0]
        content = self._unpickled(archive.open(f"{folder}/data.pkl"))
        for key, storage in self._storages.items():
            if archive.getinfo(f"{folder}/data/{key}").file_size != storage.values * storage.dtype.itemsize:
                raise EOFError("a tensor has another size than it should")
        return content, lambda key: archive.open(f"{folder}/data/{key}")

    def _old_format(self) -> tuple[Any, Callable[[str], IO[bytes]]]:
        """Five pickles, and then the storages in the order that the last of them lists."""
        file = self._file
        if self._unpickled(file) != _OLD_FORMAT_MARK:
            raise ValueError("it does not begin like one")
        _version, _system, content, keys = (self._unpickled(file) for _ in range(4))
        first_bytes, end = {}, file.tell()
        for key in keys:
            first_bytes[key] = end + _COUNT_BYTES
            end = first_bytes[key] + self._storages[key].values * self._storages[key].dtype.itemsize
        if (size := file.seek(0, 2)) < end:
            raise EOFError(f"it has {size:,} bytes of {end:,}")

        def open_storage(key: str) -> IO[bytes]:
            file.seek(first_bytes[key])
            return file

        return content, open_storage

    def _read(self, place: _Place) -> Tensor:
        with self._explained():
            values = torch.empty(place.storage.values, dtype=place.storage.dtype)
            target, source = values.view(torch.uint8).numpy().data, self._open_storage(place.storage.key)
            for first in range(0, len(target), _READ_BYTES):
                target[first : first + _READ_BYTES] = source.read(min(_READ_BYTES, len(target) - first))
            return values.as_strided(place.shape, place.strides, place.offset)

    def tensors(self, section: str | None = None) -> dict[str, LazyTensor]:
        """Those in one entry of the saved dictionary, or else in the dictionary itself."""
        saved = self.content
        if section and isinstance(saved, Mapping):
            saved = saved.get(section)
        if not isinstance(saved, Mapping):
            raise UserError(f"{self._name} holds no weights{f' under {section}' if section else ''}.")
        places = {str(name): place for name, place in saved.items() if isinstance(place, _Place)}
        return {
            name: LazyTensor(tuple(place.shape), partial(self._read, place))
            for name, place in places.items()
            if math.prod(place.shape)
        }
