"""Reading and writing the netCDF files of a calibration folder."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.files import PathLike, atomic_path
from gpuprof.core.group import Group, open_group
from gpuprof.version import VERSION

FORMAT_VERSION = 2  # which may name its instrument
FIRST_INSTRUMENT = "omi"  # the only one for which version 1 held irradiances and slits


def stamp(kind: str) -> dict[str, Any]:
    return {"calibration": kind, "format_version": FORMAT_VERSION, "source": f"gpuprof {VERSION}"}


def fingerprint(path: Path) -> str:
    return f"{path.name} (sha256 {hashlib.sha256(path.read_bytes()).hexdigest()[:12]})"


def write(path: PathLike, kind: str, root: xr.Dataset, groups: Mapping[str, xr.Dataset] = {}) -> None:
    tree = xr.DataTree.from_dict({"/": root.assign_attrs(stamp(kind)), **groups})
    with atomic_path(path) as partial:
        tree.to_netcdf(partial, engine="netcdf4")


def check_version(file: Group) -> None:
    version = str(file.attrs.get("format_version", "none"))
    if not version.isdecimal() or int(version) > FORMAT_VERSION:
        raise InputError(f"{file.path}: its format version is {version}, and this release reads up to {FORMAT_VERSION}")


def check_instrument(file: Group, instrument: str | None) -> None:
    """Rows and wavelengths alone would let one instrument's corrections pass for another's."""
    if instrument is not None and (own := str(file.attrs.get("instrument", instrument))) != instrument:
        raise InputError(f"{file.path}: it calibrates {own}, not {instrument}; keep a folder for each instrument")


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Group]:
    with open_group(path) as file:
        if str(file.attrs.get("calibration", "")) != kind:
            raise InputError(f"{path}: not a {kind} calibration file: its attribute `calibration` must be {kind!r}")
        check_version(file)
        yield file
