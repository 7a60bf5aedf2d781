"""Finds the files behind a source and opens each lazily, recognising its format by content."""

import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from heatcast.config import fingerprint
from heatcast.data.reading.cf_attributes import decoded
from heatcast.errors import UserError
from heatcast.runtime import copies, downloads, remotes, storage
from heatcast.runtime.archives import unzip
from heatcast.runtime.relocation import lasting_fingerprint

if TYPE_CHECKING:
    from heatcast.data.reading.grib_index import GribField

TABLE = "table"
_TABLE_NAME = re.compile(r"\.(csv|tsv|txt|dat|dly|xlsx|xlsm|xls|ods)(\.gz)?$", re.IGNORECASE)
_ZARR_METADATA = ("zarr.json", ".zmetadata", ".zgroup", ".zattrs")
_HEAD_BYTES = 2052  # HDF5 may begin as late as byte 2048
_UNDECODED: dict[str, Any] = {"chunks": None, "cache": False, "decode_cf": False}


@dataclass(frozen=True)
class GribFile:
    path: str  # local
    fields: list["GribField"]


def split_choice(uri: str) -> tuple[str, list[str]]:
    """`store#a,b` is the store and the variables to keep of it. A path that exists with its `#` stays whole."""
    path, mark, names = uri.rpartition("#")
    names_variables = mark and path and re.fullmatch(r"[\w.-]+(,[\w.-]+)*", names)
    if not names_variables or (not storage.is_web(uri) and storage.exists(storage.absolute(uri))):
        return uri, []
    return path, names.split(",")


def _is_zarr(uri: str) -> bool:
    return any(storage.exists(f"{uri}/{name}") for name in _ZARR_METADATA)


def _format(uri: str) -> str | None:
    fs = storage.filesystem(uri)
    if fs.isdir(uri):
        return "zarr" if _is_zarr(uri) else "folder"
    kind = _format_of_file(fs.cat_file(uri, start=0, end=_HEAD_BYTES) if fs.size(uri) else b"")
    return TABLE if kind in (None, "zip") and _TABLE_NAME.search(uri) else kind


def _format_on_web(url: str) -> str:
    """The web has no folders to list, so an address names one file or one store."""
    if _TABLE_NAME.search(url.partition("?")[0]):
        return TABLE
    if "?" not in url and _is_zarr(url):
        return "zarr"
    head = b""
    with storage.filesystem(url).open(url, block_size=0) as stream:  # a server may ignore a byte range
        while len(head) < _HEAD_BYTES and (more := stream.read(_HEAD_BYTES)):
            head += more
    if kind := _format_of_file(head):
        return kind
    raise UserError(f"{url} is not NetCDF, GRIB or Zarr. On the web, name each file or store itself.")


def _format_of_file(head: bytes) -> str | None:
    if any(head[offset:].startswith(b"\x89HDF") for offset in (0, 512, 1024, 2048)):
        return "netcdf4"
    if head.startswith(b"CDF"):
        return "netcdf3"
    if head.startswith(b"PK\x03\x04"):
        return "zip"
    return "grib" if re.search(rb"GRIB...[\x01\x02]", head[:256], re.DOTALL) else None


def find_files(uris: Sequence[str], *, with_tables: bool = False) -> dict[str, str]:
    """Each data file or store that the paths, folders and globs name, with its format."""
    formats: dict[str, str] = {}
    for uri in map(storage.absolute, uris):
        try:
            matches = {file: kind for file, kind in _expand(uri) if with_tables or kind != TABLE}
        except OSError as error:
            raise UserError(f"Cannot read {uri}: {error}. Check the path and your access to it.") from error
        if not matches:
            raise UserError(
                f"{uri} holds no NetCDF, GRIB or Zarr data{', and no table' * with_tables}. "
                "Name a data file, a store or their folder."
            )
        formats |= matches
    return formats


def _expand(uri: str) -> Iterator[tuple[str, str]]:
    if storage.is_web(uri):
        yield uri, _format_on_web(uri)
        return
    if not storage.exists(uri):
        matches = sorted(storage.filesystem(uri).glob(uri)) if re.search(r"[*?\[]", uri) else []
        if not matches:
            raise UserError(
                f"No such file: {uri}. Check the path, or quote a glob so that heatcast expands it."
            )
        for match in matches:
            yield from _expand(f"{uri.partition('://')[0]}://{match}" if storage.is_remote(uri) else match)
        return
    kind = _format(uri)
    if kind == "folder":
        for name in storage.names_in(uri):
            if not name.startswith(".") and not name.endswith(".idx"):
                yield from _expand(f"{uri}/{name}")
    elif kind is not None:
        yield uri, kind
    elif uri.lower().endswith((".nc", ".nc4", ".grib", ".grb", ".grib2", ".zip")):
        raise UserError(
            f"{uri} is not NetCDF, GRIB or a zip inside. It may be a failed download: fetch it again."
        )


def _stamp(info: dict[str, Any]) -> object:
    return info["size"], remotes.version_in(info) or (info.get("mtime"), info.get("created"))


def file_stamps(uri: str, kind: str, *, list_chunks: bool = True) -> object:
    """What changes whenever the file does. A store that cannot be listed is known by its metadata."""
    fs = storage.filesystem(uri)
    if kind != "zarr":
        return _stamp(fs.info(uri))
    if list_chunks and not storage.is_web(uri):
        return lasting_fingerprint(
            [(path, _stamp(info)) for path, info in sorted(fs.find(uri, detail=True).items())]
        )
    return [_stamp(fs.info(f"{uri}/{name}")) for name in _ZARR_METADATA if fs.exists(f"{uri}/{name}")]


def open_file(uri: str, kind: str) -> list[xr.Dataset | GribFile]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _open(uri, kind)
    except UserError:
        raise
    except Exception as error:  # each format's library has its own family of errors
        raise UserError(f"Cannot open {uri} as {kind}: {error}. If it is damaged, fetch it again.") from error


def _open(uri: str, kind: str) -> list[xr.Dataset | GribFile]:
    if kind == "zarr":
        # Nothing else says which arrays a store on the web holds.
        consolidated = True if storage.is_web(uri) else None
        store = storage.zarr_store(uri)
        dataset = xr.open_dataset(store, engine="zarr", consolidated=consolidated, **_UNDECODED)
        return [decoded(dataset, is_zarr=True)]
    if storage.is_web(uri):
        return _open(str(downloads.local_file(uri, fingerprint(file_stamps(uri, kind)))), kind)
    if kind == "netcdf4" and storage.is_remote(uri):
        file = storage.filesystem(uri).open(uri)
        return [decoded(xr.open_dataset(file, engine="h5netcdf", **_UNDECODED), is_zarr=False)]
    if kind == "zip" or storage.is_remote(uri):
        local = find_files([str(_unpacked(uri, kind))])
        if "zip" in local.values():
            raise UserError(f"{uri} holds another zip. Unpack it first.")
        return [dataset for path, inner in local.items() for dataset in open_file(path, inner)]
    if kind == "grib":
        from heatcast.data.reading.grib_index import index_file  # ecCodes takes a while to load

        try:
            return [GribFile(uri, index_file(uri))]
        except UserError as error:
            raise UserError(f"{uri}: {error}") from error
    dataset = decoded(xr.open_dataset(Path(uri), engine="netcdf4", **_UNDECODED), is_zarr=False)
    if kind == "netcdf3":
        _check_length(uri, dataset)
    return [dataset]


def _check_length(uri: str, dataset: xr.Dataset) -> None:
    """The NetCDF library reads the missing end of a classic file as zeros. SciPy's reader notices it."""
    stored = (
        variable.size * variable.encoding["dtype"].itemsize
        for variable in dataset.variables.values()
        if "dtype" in variable.encoding
    )
    is_cut = Path(uri).stat().st_size < sum(stored)
    with Path(uri).open("rb") as file:
        is_64_bit_data = file.read(4) == b"CDF\x05"  # which SciPy cannot read
    if not (is_cut or is_64_bit_data):
        from scipy.io import netcdf_file

        try:
            netcdf_file(uri, mmap=True).close()
        except ValueError as error:
            is_cut = "reshape" in str(error) or "size" in str(error)
    if is_cut:
        raise UserError(f"{uri} is shorter than its header says: it was cut off. Fetch it again.")


def _unpacked(uri: str, kind: str) -> Path:
    """A local folder with the contents of a zip, or with a copy of a file that cannot be read remotely."""
    folder = copies.folder_to_use("unpacked", fingerprint(uri, file_stamps(uri, kind)))
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=f"{folder.name}.") as scratch:
            contents = Path(scratch, "contents")
            if kind == "zip":
                unzip(uri, contents)
            else:
                storage.copy(uri, str(contents / "data"))
            if not folder.exists():
                contents.rename(folder)
    return folder
