"""Reading and writing the netCDF files of a calibration folder."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from gpuprof.errors import GpuprofError, InputError
from gpuprof.files import PathLike, atomic_path, open_netcdf
from gpuprof.readers.source import Group
from gpuprof.version import VERSION

FORMAT_VERSION = 1


def stamp(kind: str) -> dict[str, Any]:
    return {"calibration": kind, "format_version": FORMAT_VERSION, "source": f"gpuprof {VERSION}"}


def fingerprint(path: Path) -> str:
    return f"{path.name} (sha256 {hashlib.sha256(path.read_bytes()).hexdigest()[:12]})"


def write(path: PathLike, kind: str, root: xr.Dataset, groups: Mapping[str, xr.Dataset] = {}) -> None:
    tree = xr.DataTree.from_dict({"/": root.assign_attrs(stamp(kind)), **groups})
    with atomic_path(path) as partial:
        try:
            tree.to_netcdf(partial, engine="netcdf4")
        except RuntimeError as error:  # how netCDF reports a full disk
            raise GpuprofError(f"{path}: cannot be written: {error}") from error


def check_version(path: PathLike, file: netCDF4.Dataset) -> None:
    version = str(getattr(file, "format_version", "none"))
    if not version.isdecimal() or int(version) > FORMAT_VERSION:
        raise InputError(f"{path}: its format version is {version}, and this release reads up to {FORMAT_VERSION}")


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Group]:
    with open_netcdf(path) as file:
        if str(getattr(file, "calibration", "")) != kind:
            raise InputError(f"{path}: not a {kind} calibration file: its attribute `calibration` must be {kind!r}")
        check_version(path, file)
        yield Group(path, file)
