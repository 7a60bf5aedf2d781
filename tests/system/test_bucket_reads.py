"""A prepared store in a bucket, where shards and climates are written as streams and read by byte range."""

import numpy as np
import pytest

from builders import SPLITS, weather
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.store import PreparedStore
from heatcast.data.preparing.analysis import open_analysis
from heatcast.data.preparing.stage import prepare
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.byte_ranges import ByteRange, read_ranges, write_pieces
from heatcast.sphere import tiles
from stack import BUCKET


def test_a_store_in_a_bucket_equals_one_on_disk(stack, source, monkeypatch, new_storage):
    monkeypatch.setattr(tiles, "_CHUNK_CELLS", 4 * 24)
    recipe = DataConfig(
        sources=str(source),
        variables=("t2m", "d2m", "z500"),
        static=("lsm",),
        targets=("t2m",),
        grid="source",
        step_hours=12,
        splits=SPLITS,
    )
    new_storage()
    local = PreparedStore(prepare(recipe, open_analysis(recipe)))
    for name, value in stack.bucket().environment.items():
        monkeypatch.setenv(name, value)
    storage.filesystem(f"gs://{BUCKET}").clear_instance_cache()
    remote = PreparedStore(prepare(recipe, open_analysis(recipe)))
    assert remote.uri.startswith("gs://")
    assert remote.spec.moments == local.spec.moments

    times, data = remote.times[[3, 200, 70]], weather()
    np.testing.assert_array_equal(remote.read_together(recipe.variables, slice(9))[:, 2], data["z500"][:9])
    for rows in (None, range(2, 9)):
        np.testing.assert_array_equal(remote.at("d2m", times, rows=rows), local.at("d2m", times, rows=rows))
        actual, expected = (store.climate("t2m", rows=rows) for store in (remote, local))
        np.testing.assert_array_equal(actual.distribution(times), expected.distribution(times))
        np.testing.assert_array_equal(actual.threshold(times, 95), expected.threshold(times, 95))

    shard = remote.shards().shard_uri(0)
    storage.write_bytes(shard, storage.read_bytes(shard)[:1000])
    storage.remove(remote.shards().shard_uri(1))
    for position in (0, remote.chunk_steps):
        with pytest.raises(UserError, match="is damaged"):
            remote.read("z500", np.array([position]))

    def pieces(count, is_broken=False):
        yield from (bytes([number]) * 10_000_000 for number in range(count))
        if is_broken:
            raise InterruptedError

    large = f"gs://{BUCKET}/large"
    write_pieces(large, pieces(4))
    with pytest.raises(InterruptedError):
        write_pieces(large, pieces(2, is_broken=True))
    assert read_ranges([ByteRange(large, 29_999_999, 30_000_001)]) == [bytes([2, 3])]
