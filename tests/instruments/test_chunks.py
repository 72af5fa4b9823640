import errno
import tempfile
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor

import deflate
import h5py
import netCDF4
import numpy as np
import pytest

from gpuprof.core.errors import GpuprofError, InputError
from gpuprof.core.group import Group, open_group
from gpuprof.instruments import chunks

SHAPE = 37, 5, 11


def write(path, shape, written=None, **storage):
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(f"d{axis}", size) for axis, size in enumerate(shape)]
        variable = file.createGroup("A/B").createVariable("x", dimensions=dims, **{"zlib": True} | storage)
        variable[..., :written, :, :] = rng.uniform(0, 127, shape)[..., :written, :, :]
        variable.set_auto_mask(False)
        return variable[0] if len(shape) == 4 else variable[...]


def check(reader, expected, rng):
    for start, count in [(0, 99), (36, 5), *rng.integers(1, 37, (6, 2))]:
        lines, some = slice(start, start + count), rng.permutation(expected.shape[2])[: rng.integers(6)]
        inflate = reader.fetch(lines)
        np.testing.assert_array_equal(inflate(some), expected[lines][..., some])
        np.testing.assert_array_equal(inflate(), expected[lines])


@pytest.mark.parametrize("memory", [1 << 20, 100])
@pytest.mark.parametrize(
    ("storage", "direct"),
    [
        ({"datatype": "f4", "chunksizes": (1, 4, 5, 11)}, True),
        ({"datatype": "f8", "chunksizes": (1, 1, 5, 11), "shuffle": False}, True),
        ({"datatype": "i1", "chunksizes": (1, 16, 5, 11)}, True),
        ({"datatype": "u2", "chunksizes": (1, 37, 5, 11)}, True),
        ({"datatype": "f4", "chunksizes": (1, 4, 2, 3)}, True),
        ({"datatype": ">f4", "chunksizes": (1, 4, 2, 3), "endian": "big"}, False),
        ({"datatype": "f4", "chunksizes": (1, 4, 5, 11), "fletcher32": True}, False),
        ({"datatype": "f4", "chunksizes": (1, 4, 5, 11), "written": 20}, False),
        ({"datatype": "f4", "zlib": False}, True),
    ],
)
def test_it_agrees_with_netcdf(storage, direct, memory, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(chunks, "MEMORY_BYTES", memory)
    rng, expected = np.random.default_rng(0), write(path := tmp_path / "spectra é.nc", (1, *SHAPE), **storage)
    with open_group(path) as file, caplog.at_level("INFO", "gpuprof"):
        for channels in rng.permutation(11)[:6], np.arange(2, 9), np.arange(0):
            check(chunks.Spectra(file.group("A"), "B/x", channels), expected[..., channels], rng)
    assert ("so HDF5 reads it" not in caplog.text) == direct


@pytest.mark.parametrize("seed", range(20))
def test_any_chunk_shape_will_do(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr("gpuprof.core.arrays._MOST_RUNS", 16 * (seed % 2))
    monkeypatch.setattr(chunks, "MEMORY_BYTES", int(rng.choice([30, 300, 3000])))
    storage = {"chunksizes": rng.integers(1, np.add(SHAPE, 1)), "shuffle": seed % 3 > 0}
    expected = write(tmp_path / "x.nc", SHAPE, datatype=rng.choice(["f4", "u2", "i1"]), **storage)
    with open_group(tmp_path / "x.nc") as file:
        channels = np.flatnonzero(rng.random(11) < 0.6)
        check(chunks.Spectra(file, "A/B/x", channels), expected[..., channels], rng)


def test_chunks_that_repeat_keep_their_places(tmp_path):
    flags = np.repeat(np.random.default_rng(0).integers(0, 2, (*SHAPE[:2], 1), "u2"), SHAPE[2], axis=2)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=flags, chunks=(1, 1, SHAPE[2]), compression=1)
    with open_group(tmp_path / "x.h5") as file:
        check(chunks.Spectra(file, "x", np.arange(SHAPE[2])), flags, np.random.default_rng(0))


def test_packed_values_are_unpacked_and_their_fills_are_nan(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=np.array([[[4, -1, 6]]], "i2"), compression="gzip")
        file["x"].attrs.update({"scale_factor": 0.5, "add_offset": 1.0, "_FillValue": np.int16(-1)})
    with open_group(tmp_path / "x.h5") as file:
        np.testing.assert_array_equal(chunks.Spectra(file, "x", np.arange(3)).fetch(slice(1))(), [[[3, np.nan, 4]]])


@pytest.mark.parametrize("through_hdf5", [False, True])
@pytest.mark.parametrize("chunk", [(200, 40, 100), (200, 1, 100), (200, 40, 1), (23, 7, 30), (1, 40, 100)])
def test_each_chunk_is_inflated_once_in_bounded_memory(chunk, through_hdf5, tmp_path, monkeypatch):
    shape, touched = (200, 40, 100), []
    expected = write(tmp_path / "x.nc", shape, datatype="f4", chunksizes=chunk, complevel=1, fletcher32=through_hdf5)
    monkeypatch.setattr(chunks, "MEMORY_BYTES", 1 << 16)

    def counted(real):
        return lambda *args: touched.append(1) or real(*args)

    for owner, name in (deflate, "zlib_decompress"), (zlib, "decompressobj"), (Group, "stored_values"):
        monkeypatch.setattr(owner, name, counted(getattr(owner, name)))
    with open_group(tmp_path / "x.nc") as file, ThreadPoolExecutor(3) as pool:
        reader = chunks.Spectra(file, "A/B/x", np.arange(100))
        tracemalloc.start()
        for start in range(0, 200, 20):
            blocks = [pool.submit(reader.fetch(slice(n, n + 10))) for n in (start, start + 10)]
            assert np.array_equal(np.concatenate([block.result() for block in blocks]), expected[start : start + 20])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 0 < len(touched) <= np.prod(-(-np.array(shape) // chunk))
    assert peak < expected.nbytes / 2 or (through_hdf5 and chunk == shape)


@pytest.mark.parametrize("memory", [1 << 20, 100])
@pytest.mark.parametrize("where", [0.5, 1])
def test_a_damaged_chunk_is_named(memory, where, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "MEMORY_BYTES", memory)
    write(path := tmp_path / "x.nc", SHAPE, datatype="f4", chunksizes=SHAPE)
    with h5py.File(path) as file:
        chunk = file["A/B/x"].id.get_chunk_info(0)
    with path.open("rb+") as file:
        file.seek(chunk.byte_offset + int(where * chunk.size) - 3)
        file.write(b"bad")
    with open_group(path) as file, pytest.raises(InputError, match=r"x\.nc: `A/B/x` cannot be read"):
        chunks.Spectra(file, "A/B/x", np.arange(3)).fetch(slice(1))()


def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    write(tmp_path / "x.nc", SHAPE, datatype="f4", chunksizes=SHAPE)
    monkeypatch.setattr(chunks, "MEMORY_BYTES", 100)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with (
        open_group(tmp_path / "x.nc") as file,
        pytest.raises(GpuprofError, match="No space left on device; set TMPDIR"),
    ):
        chunks.Spectra(file, "A/B/x", np.arange(3)).fetch(slice(1))()


def test_a_block_keeps_no_slab_that_it_has_copied(tmp_path):
    expected = write(tmp_path / "x.nc", (100, 40, 200), datatype="f4", chunksizes=(5, 40, 200), complevel=1)
    with open_group(tmp_path / "x.nc") as file:
        block = chunks.Spectra(file, "A/B/x", np.arange(10)).fetch(slice(None))
        tracemalloc.start()
        block()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_array_equal(block(), expected[..., :10])
    assert peak < expected.nbytes / 4
