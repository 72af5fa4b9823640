"""Files that hang or crash HDF5, full disks, and the conventions for missing values."""

import os
import shutil
import signal
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpuprof
from gpuprof.cli import main
from gpuprof.core import files, rehearsal
from gpuprof.core.group import open_group
from profiles.granules import simulated_swath, write_granule


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "scenes.nc"
    simulated_swath(1, 2).to_netcdf(path)
    return path


def with_endless_heap(path, target):
    """HDF5 walks its global heap by each object's size, so one of size zero is never passed."""
    raw = bytearray(path.read_bytes())
    start = raw.index(b"GCOL") + 16
    raw[start : start + 16] = bytes(16)
    target.write_bytes(raw)
    return str(target)


def test_every_command_names_a_file_that_hangs_hdf5(scenes, tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.setattr(rehearsal, "CPU_SECONDS", 0.5)
    bad, out = with_endless_heap(scenes, tmp_path / "bad.nc"), str(tmp_path / "out" / "x")
    for command in "retrieve", "total-ozone", "simulate", "grid", "monitor":
        caplog.clear()
        assert main([command, bad, "-o", out]) == 1
        assert "bad.nc: its header is damaged" in capsys.readouterr().err + caplog.text, command


def test_one_child_tries_an_orbits_files(tmp_path, monkeypatch):
    granule, forks, fork = write_granule(tmp_path, simulated_swath(1, 2)), [], os.fork
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or fork())
    gpuprof.retrieve(granule.radiance, **granule.companions)
    assert len(forks) == 1


@pytest.mark.parametrize("trouble", ["hangs", "crashes", "raises", "is wrong"])
def test_of_files_that_are_tried_together_only_the_bad_ones_are_blamed(tmp_path, monkeypatch, trouble):
    def reader(path):
        while path.stem == "hangs":
            pass
        if path.stem == "crashes":
            os.kill(os.getpid(), signal.SIGSEGV)
        if path.stem == "raises":
            raise OSError
        return "it is wrong" if path.stem == "is wrong" else None

    monkeypatch.setattr(rehearsal, "CPU_SECONDS", 0.2)
    paths = [tmp_path / name for name in ("first", trouble, "third", "is wrong.too")]
    for path in paths:
        path.touch()
    assert rehearsal.fault(reader, *paths) is None
    first, second, third, last = (rehearsal.fault(reader, path) for path in paths)
    assert (first, third, last) == (None, None, "it is wrong")
    assert {"hangs": "never finishes", "raises": "None"}.get(trouble, trouble) in str(second)


def test_a_reader_that_crashes_is_survived(scenes):
    assert "crashes" in rehearsal.fault(lambda path: os.kill(os.getpid(), signal.SIGSEGV), scenes)


def test_a_fixed_length_string_with_a_fill_value_costs_no_orbit(tmp_path):
    """NASA's OMPS files have one, and the netCDF library crashes as it closes them."""
    granule = write_granule(tmp_path, simulated_swath(1, 2))
    for path in granule:
        with h5py.File(path, "r+") as file:
            text = file.create_dataset("UTC", data=np.array([b"2007-04-15"], "S28"), fillvalue=b"0000")
            text.attrs["_FillValue"] = np.array(b"0000", "S28")
    for command in "retrieve", "grid":
        arguments = granule.arguments if command == "retrieve" else [granule.radiance]
        done = subprocess.run([sys.executable, "-m", "gpuprof", command, *arguments, "-o", tmp_path / f"{command}.nc"])
        assert done.returncode == (command == "grid")
    with gpuprof.open_l2(tmp_path / "retrieve.nc") as product:
        assert (product["exit_status"] == 1).all()


@pytest.mark.parametrize("room_kib", [4, 40])
def test_a_full_disk_is_reported_as_one(scenes, tmp_path, room_kib):
    disk = tmp_path / "disk"
    disk.mkdir()
    mounted = ["unshare", "-rm", "sh", "-c", f'mount -t tmpfs -o size={room_kib}k none "$0" && "$@"', disk]
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("a small disk of our own cannot be mounted here")
    command = [sys.executable, "-m", "gpuprof", "retrieve", scenes, "-o", disk / "l2.nc"]
    done = subprocess.run([*mounted, *command], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith("l2.nc: cannot be written: No space left on device\n")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_missing_and_packed_values_are_read_as_netcdf_reads_them(tmp_path, form):
    cases = {
        "plain": ("f4", {}),
        "filled": ("f4", {"_FillValue": np.float32(3), "missing_value": np.float32(-7)}),
        "packed": ("i2", {"_FillValue": np.int16(3), "scale_factor": 0.5, "add_offset": 10.0}),
        "ranged": ("i4", {"valid_range": np.array([0, 4], "i4")}),
        "bounded": ("f8", {"valid_min": 1.0, "valid_max": 4.0}),
        "unsigned": ("i1", {"_Unsigned": "true", "_FillValue": np.int8(3)}),
    }
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w", format=form) as file:
        file.createDimension("x", 6)
        for name, (dtype, attrs) in cases.items():
            variable = file.createVariable(name, dtype, "x", fill_value=attrs.pop("_FillValue", None))
            variable[:5] = [-7, 0, 3, 4, 5]
            variable.setncatts(attrs)
    with netCDF4.Dataset(path) as file:
        expected = {name: file[name][:].astype(float).filled(np.nan) for name in cases}
    with open_group(path) as group:
        assert sorted(group.variables) == sorted(cases)
        assert group.variable("plain").dimensions == ("x",)
        for name in cases:
            assert_array_equal(group.floats(name), expected[name], name)


def test_an_ending_that_promises_another_format_is_refused():
    for name in "a.nc", "A.NC4", "a.h5", "ozone", "orbit.10600", "OMI.o010600", "v1.2":
        files.require_suffix(name)
    for name in "a.zarr", "a.csv", "a.nc.gz", "a.he5", "a.grib2", "A.PNG":
        with pytest.raises(gpuprof.InputError, match=rf"{name}: .*end its name in \.nc"):
            files.require_suffix(name)
