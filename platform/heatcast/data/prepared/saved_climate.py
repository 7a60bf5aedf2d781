"""A prepared store's climate as one file, without the record that it was fitted to."""

import hashlib
import json
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import zarr
from pydantic import ValidationError

from heatcast.config import Config, check_format
from heatcast.data.climate.climatology import Climate
from heatcast.data.prepared.store import PreparedStore, StoreSpec
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.archives import unzip
from heatcast.runtime.stages import Stage
from heatcast.times import hour_of_day, hours

SUFFIX = ".climate"
SAVED_CLIMATE_FORMAT = 1
_ABOUT = "about.json"
_LONG_AGO = np.datetime64(
    "1700-01-01", "s"
)  # the store's one time, which only says at what hours its steps fall


class _About(Config):
    format: int = SAVED_CLIMATE_FORMAT
    first_hour: int
    spec: StoreSpec


def save_climate(store_uri: str, uri: str) -> None:
    """It is a zip of safetensors and JSON, so it holds no code. It names no path of this computer."""
    store = PreparedStore(store_uri)
    recipe = store.recipe.model_copy(update={"sources": (), "static": (), "label": store.spec.data_kind})
    about = _About(
        first_hour=hour_of_day(store.times[0]), spec=store.spec.model_copy(update={"recipe": recipe})
    )
    with tempfile.TemporaryDirectory() as folder:
        with zipfile.ZipFile(f"{folder}/saved", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(_ABOUT, about.model_dump_json())
            for source in sorted({store.climate_uri(name, "source") for name in store.verifiable}):
                name = "climate" + source.removeprefix(store.climate_folder)
                with (
                    storage.filesystem(source).open(source) as reader,
                    archive.open(name, "w", force_zip64=True) as writer,
                ):
                    shutil.copyfileobj(reader, writer)
        storage.copy(f"{folder}/saved", f"{uri}.partial")
    storage.filesystem(uri).mv(f"{uri}.partial", uri)


def _unpack(uri: str, folder: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        unpacked = Path(scratch, "unpacked")
        try:
            unzip(uri, unpacked)
            stored = storage.read_json(str(unpacked / _ABOUT))
            check_format(uri, stored["format"], SAVED_CLIMATE_FORMAT)
            about = _About.model_validate(stored)
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            KeyError,
            TypeError,
            json.JSONDecodeError,
            ValidationError,
        ) as error:
            raise UserError(f"{uri} is no whole climate from --save-climate. Copy it again.") from error
        storage.copy(str(unpacked / "climate"), f"{folder}/climate")
    root = zarr.open_group(storage.zarr_store(f"{folder}/store.zarr", read_only=False), mode="w")
    time = np.array([_LONG_AGO + hours(about.first_hour).astype("timedelta64[s]")]).astype(np.int64)
    root.create_array("model/time", data=time)
    root.create_array("model/usable", data=np.zeros(1, dtype=bool))
    spec = about.spec.model_copy(update={"climate_uri": None})
    root.attrs.update({"heatcast_prepared": spec.model_dump(mode="json"), "data_kind": spec.data_kind})
    store = PreparedStore(f"{folder}/store.zarr")
    for name in store.verifiable:
        Climate.open(store.climate_uri(name, "source"))  # refuses one that is missing or cut short


def load_climate(uri: str) -> str:
    """Returns the URI of a prepared store that has this climate, and no days."""
    try:
        with storage.filesystem(uri).open(uri, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise UserError(f"Cannot read {uri}. Check the path.") from error
    stage = Stage.keyed("prepared", "saved climate", digest)
    stage.run(lambda: _unpack(uri, stage.uri), quiet=True)
    return f"{stage.uri}/store.zarr"
