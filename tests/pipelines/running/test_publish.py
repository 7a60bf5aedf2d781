import errno
import json
import os

import numpy as np
import pytest
import xarray as xr
import zarr

from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast_pipelines.running.publish import publish


@pytest.fixture
def versions(tmp_path):
    for name, chunks in (("old", "ab"), ("new", "a")):
        for file in (
            *(f"forecast.zarr/t2m/{chunk}" for chunk in chunks),
            "forecast.zarr/.zgroup",
            "scores.csv",
        ):
            storage.write_bytes(str(tmp_path / name / file), name.encode())
    return [
        {file: str(tmp_path / name / file) for file in ("forecast.zarr", "scores.csv")}
        for name in ("old", "new")
    ]


def contents(folder):
    return {
        str(path.relative_to(folder)): path.read_text()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".heatcast.json"
    }


def test_it_replaces_its_own_files_and_leaves_others(versions, tmp_path):
    publish(str(out := tmp_path / "out"), versions[0])
    (out / "notes.txt").write_text("mine")
    publish(str(out), versions[1])
    assert contents(out) == contents(tmp_path / "new") | {"notes.txt": "mine"}


@pytest.mark.parametrize("name", ["scores.csv", "forecast.zarr/notes.txt"])
def test_it_never_deletes_what_it_did_not_write(versions, tmp_path, name):
    publish(str(out := tmp_path / "out"), versions[0])
    (out / name).write_text("mine")
    before = contents(out)
    with pytest.raises(UserError, match="in the way"):
        publish(str(out), versions[1])
    assert contents(out) == before


def test_a_copy_that_was_cut_off_does_not_open_and_is_finished_later(versions, tmp_path, monkeypatch):
    publish(str(out := tmp_path / "out"), versions[1])
    copy = storage.copy
    with monkeypatch.context() as patch:
        patch.setattr(
            storage, "copy", lambda source, target: 1 / 0 if source.endswith("/b") else copy(source, target)
        )
        with pytest.raises(ZeroDivisionError):
            publish(str(out), versions[0])
    assert not (out / "forecast.zarr/.zgroup").exists()
    publish(str(out), versions[0])
    assert contents(out) == contents(tmp_path / "old")


@pytest.fixture(params=[2, 3], ids=["zarr 2", "zarr 3"])
def store(request, tmp_path):
    data = xr.Dataset({"t2m": (("time", "cell"), np.arange(600.0).reshape(200, 3))})
    path = tmp_path / "stage.zarr"
    data.to_zarr(path, zarr_format=request.param, encoding={"t2m": {"chunks": (1, 3)}}, consolidated=False)
    return path


def values(path):
    return zarr.open_array(path / "t2m", mode="r")[:]


def test_chunks_are_linked_and_not_listed_and_an_edit_does_not_reach_the_stage(store, tmp_path):
    publish(str(out := tmp_path / "out"), {"forecast.zarr": str(store)})
    links = [path.stat().st_nlink for path in (out / "forecast.zarr").rglob("*") if path.is_file()]
    assert links.count(2) == 200
    assert (
        len(json.loads((out / ".heatcast.json").read_text())["forecast.zarr"]["files"]) == links.count(1) < 5
    )

    edited = zarr.open_array(out / "forecast.zarr/t2m", mode="r+")
    edited[5], edited.attrs["note"] = -1, "mine"
    assert values(store).min() == 0
    assert "note" not in zarr.open_array(store / "t2m", mode="r").attrs


def test_chunks_are_copied_to_another_file_system(store, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    monkeypatch.setattr(os, "link", refuse)
    publish(str(out := tmp_path / "out"), {"forecast.zarr": str(store)})
    np.testing.assert_array_equal(values(out / "forecast.zarr"), values(store))


def test_a_damaged_chunk_is_replaced_once_the_stage_is_mended(store, tmp_path):
    publish(str(out := tmp_path / "out"), {"forecast.zarr": str(store)})
    whole = values(store)
    chunk = next(path for path in (store / "t2m/7.0", store / "t2m/c/7/0") if path.exists())
    chunk.write_bytes(b"")  # in both stores, by the link
    zarr.open_array(store / "t2m", mode="r+")[:] = whole
    publish(str(out), {"forecast.zarr": str(store)})
    np.testing.assert_array_equal(values(out / "forecast.zarr"), whole)


def test_an_array_that_the_user_added_to_a_store_is_kept(store, tmp_path):
    publish(str(out := tmp_path / "out"), {"forecast.zarr": str(store)})
    zarr.open_group(out / "forecast.zarr").create_array("mine", data=np.ones(3))
    with pytest.raises(UserError, match=r"mine.*in the way"):
        publish(str(out), {"forecast.zarr": str(store)})
