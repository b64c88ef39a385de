import shutil

import dask
import dask.array as da
import fsspec
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from zarr import codecs

import bilatdask as bd
from bilatdask.formats import open_source, read_provenance, storage
from bilatdask.formats.storage import unique
from bilatdask.formats.zarr import chunks as zarr_chunks

STORES = {
    "default": {},
    "raw": {"compressors": None},
    "blosc": {"compressors": codecs.BloscCodec(shuffle="bitshuffle")},
    "gzip, big-endian": {
        "compressors": codecs.GzipCodec(),
        "serializer": codecs.BytesCodec(endian="big"),
    },
    "sharded": {"shards": (8, 16, 20)},
    "checksummed": {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]},
    "transposed": {"filters": [codecs.TransposeCodec(order=(2, 1, 0))]},
    "v2": {"zarr_format": 2},
    "v2 zlib": {"zarr_format": 2, "compressors": numcodecs.Zlib()},
    "v2 Fortran, delta": {"zarr_format": 2, "order": "F", "filters": [numcodecs.Delta("<u2")]},
}


@pytest.fixture
def values(rng):
    return rng.integers(0, 60000, (9, 30, 41), np.uint16)


@pytest.mark.parametrize("kind", STORES)
def test_any_store_reads_and_is_written_alike(kind, values, tmp_path):
    values[:8, :16] = 7  # These chunks are absent.
    before = zarr.create_array(
        tmp_path / "in.zarr",
        data=values,
        chunks=(4, 8, 10),
        fill_value=7,
        attributes={"a": [1]},
        **STORES[kind],
    )
    image = bd.open(tmp_path / "in.zarr", chunks=(3, 7, 11))
    np.testing.assert_array_equal(image[::-2, 3, 5:40:3], values[::-2, 3, 5:40:3])
    bd.save(image, tmp_path / "out.zarr")
    after = zarr.open_array(tmp_path / "out.zarr", mode="r")
    np.testing.assert_array_equal(after[...], values, strict=True)
    assert (after.chunks, after.shards, after.attrs["a"]) == (before.chunks, before.shards, [1])
    assert after.metadata.zarr_format == before.metadata.zarr_format


@pytest.mark.parametrize("compression", [None, "none", "lz4", "zstd", "deflate"])
@pytest.mark.parametrize("sharded", [False, True])
def test_small_tasks_into_large_chunks_lose_nothing(sharded, compression, values, tmp_path):
    layout = {"chunks": (2, 2, 2), "shards": (4, 8, 8)} if sharded else {"chunks": (4, 8, 8)}
    zarr.create_array(tmp_path / "in.zarr", data=values[:, :12, :12].copy(), **layout)
    with dask.config.set(num_workers=8):
        bd.save(
            bd.open(tmp_path / "in.zarr", chunks=3), tmp_path / "a.zarr", compression=compression
        )
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a.zarr")[...], values[:, :12, :12])


def test_halos_decode_each_chunk_once(values, tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "a.zarr", data=values[0], chunks=(10, 10))
    decoded, real = [], zarr_chunks._decompress
    monkeypatch.setattr(zarr_chunks, "_decompress", lambda *a: decoded.append(1) or real(*a))
    source = open_source(tmp_path / "a.zarr")
    for y, x in np.ndindex(3, 5):
        source.read(
            [slice(max(10 * y - 2, 0), 10 * y + 12), slice(max(10 * x - 2, 0), 10 * x + 12)]
        )
    assert len(decoded) == 15


def test_a_rewritten_store_is_never_read_stale(values, tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(4, 8, 10))
    image, source = bd.open(tmp_path / "a.zarr"), open_source(tmp_path / "a.zarr")
    before = source.fingerprint()
    np.testing.assert_array_equal(image, values)
    array[...] = 1
    assert (image == 1).all() and source.fingerprint() != before
    assert bd.open(tmp_path / "a.zarr").data.name != image.data.name
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(bd.InputError, match="changed or gone"):
        image.compute()


@pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore::zarr.errors.UnstableSpecificationWarning"
)
@pytest.mark.parametrize("version", [2, 3])
def test_an_xarray_group_stays_one(version, tmp_path, rng, denoise):
    field = rng.normal(280, 3, (3, 2, 20, 24))
    field[:, :, 4, 4] = np.nan
    coords = {
        "time": xr.date_range("2020-01-01", periods=3),
        "band": ["red", "near infrared"],
        "lat": ("lat", np.arange(20.0)[::-1], {"units": "degrees_north"}),
        "height": (("lat", "lon"), rng.random((20, 24))),
        "run": 4,
    }
    dims = ("time", "band", "lat", "lon")
    data = xr.Dataset(
        {"t2": (dims, field, {"units": "K"}), "other": (dims, field)}, coords, {"by": "me"}
    )
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    data.to_zarr(tmp_path / "in.zarr", zarr_format=version, encoding={"t2": packing})
    assert "--variable" in denoise(tmp_path / "in.zarr", tmp_path / "out.zarr", code=2)
    for name in ("t2", "other"):
        said = denoise(tmp_path / "in.zarr", tmp_path / f"{name}.zarr", "--variable", name)
        assert "are not copied" in said
        before, after = (
            xr.open_zarr(tmp_path / f, consolidated=False) for f in ("in.zarr", f"{name}.zarr")
        )
        expected = bd.bilateral(before[name], radius=2, sigma_range=20)
        xr.testing.assert_allclose(after[name], expected, atol=0.0051)
        assert after.attrs == {"by": "me"} and after.lat.units == "degrees_north"
        assert after[name].encoding["dtype"] == before[name].encoding["dtype"]
        xr.testing.assert_allclose(bd.open(tmp_path / f"{name}.zarr"), after[name])


class Flaky(MemoryFileSystem):
    """An object store on which every third call fails."""

    protocol = "flaky"
    calls = 0

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.replace("flaky://", "memory://"))

    def _sometimes(self):
        Flaky.calls += 1
        if Flaky.calls % 3 == 0:
            raise ConnectionError("reset by peer")

    def cat_file(self, *args, **options):
        self._sometimes()
        return super().cat_file(*args, **options)

    def pipe_file(self, *args, **options):
        self._sometimes()
        return super().pipe_file(*args, **options)


@pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr"])
def test_an_object_store_is_retried_and_replaced_whole(name, values, monkeypatch):
    fsspec.register_implementation("flaky", Flaky, clobber=True)
    monkeypatch.setattr(storage, "_RETRY_WAITS", (0,) * 20)
    bucket = f"flaky://{unique()}"
    bd.save(da.from_array(values, 8), f"{bucket}/{name}", chunks=(4, 16, 16))
    np.testing.assert_array_equal(bd.open(f"{bucket}/{name}"), values)
    with pytest.raises(bd.InputError, match="exists"):
        bd.save(values, f"{bucket}/{name}")
    bd.save(values[:2], f"{bucket}/{name}", overwrite=True)
    np.testing.assert_array_equal(bd.open(f"{bucket}/{name}"), values[:2])
    assert read_provenance(f"{bucket}/{name}")["software"] == "bilatdask"
    assert storage.Folder(bucket).names() == [name]
    assert sum("/c/" in key for key, _ in storage.Folder(bucket).files()) == 1
