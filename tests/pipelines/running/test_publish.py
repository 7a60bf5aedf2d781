import pytest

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
