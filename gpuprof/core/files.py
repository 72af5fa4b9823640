"""Opening and writing files so that failures name the file and leave nothing half-written."""

import codecs
import errno
import os
import re
import secrets
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import h5py
import netCDF4

from gpuprof.core import netcdf_faults, rehearsal
from gpuprof.core.errors import GpuprofError, InputError

T = TypeVar("T")
DATA = Path(__file__).resolve().parents[1] / "data"  # the built-in files
_PROBE_MIB = 4
NETCDF_SUFFIXES = ".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5"  # netCDF-4 is HDF5
FILL_VALUE = -1e30  # in files meant for NCO, which cannot tell that NaN is missing
PathLike = str | os.PathLike[str]
# The netCDF library is not thread-safe, even to read. Whoever streams a file holds this, except while computing.
NETCDF_LOCK = threading.Lock()


def _require_file(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")
    return path


def require_utf8(path: Path) -> Path:
    """The netCDF library can neither open nor record a name in a legacy encoding."""
    try:
        str(path).encode()
    except UnicodeEncodeError:
        shown = os.fsencode(path).decode(errors="backslashreplace")
        raise InputError(f"{shown}: the name is not UTF-8; rename it") from None
    return path


def _opened(path: PathLike, opener: Callable[[Path], T], inspector: Callable[[Path], str | None]) -> T:
    real = require_utf8(_require_file(path).resolve())
    try:
        if DATA not in real.parents and (fault := rehearsal.fault(inspector, real)):
            raise InputError(f"{path}: {fault}")
        return opener(real)
    except (OSError, RuntimeError, AttributeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: cannot be read as netCDF: {netcdf_faults.why_unopened(real, error)}") from error


def open_netcdf(path: PathLike) -> netCDF4.Dataset:
    """Open a file that gpuprof or xarray wrote. Others' products go through `group.open_group`."""
    return _opened(path, netCDF4.Dataset, netcdf_faults.hidden_fault)


def check_netcdf(path: PathLike) -> None:
    """Refuse a file that would hang or crash the netCDF library, before xarray is given it."""
    _opened(path, str, netcdf_faults.hidden_fault)


def open_hdf5(path: PathLike) -> h5py.File:
    """With HDF5's default locking, as a library that is shared with netCDF refuses any other."""
    return _opened(path, h5py.File, netcdf_faults.hidden_hdf5_fault)


def expect(paths: Iterable[PathLike | None]) -> None:
    """Say which files are about to be opened, so that one process can try them all. Faults show as each is opened."""
    with suppress(OSError):
        if hdf5 := [Path(p).resolve() for p in paths if p and netcdf_faults.is_hdf5(Path(p))]:
            rehearsal.fault(netcdf_faults.hidden_hdf5_fault, *hdf5)


def read_text(path: PathLike, limit_bytes: int, fallback_encoding: str | None = None) -> str:
    """Text with Unix line ends, decoded by its byte-order mark, else as UTF-8, else as `fallback_encoding`."""
    try:
        with _require_file(path).open("rb") as file:
            raw = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if len(raw) > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_bytes:,} bytes")
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        if fallback_encoding is None:
            raise InputError(f"{path}: byte {error.start} is not UTF-8 text; save the file as UTF-8") from error
        text = raw.decode(fallback_encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name beside `path` to write to, and rename it to `path` once the block succeeds."""
    path = require_utf8(Path(path))
    if path.is_dir():
        raise GpuprofError(f"{path}: cannot be written: it is a folder")
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
        yield partial
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        cause = _why_no_room(partial) or getattr(error, "strerror", None)
        if cause is None and not (isinstance(error, OSError) or str(error).startswith("NetCDF")):
            raise
        raise GpuprofError(f"{path}: cannot be written: {cause or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """The same for a folder, which replaces any of that name."""
    path = Path(os.path.abspath(require_utf8(Path(path))))  # noqa: PTH100 (a link is replaced, not followed)
    if path.is_file():
        raise GpuprofError(f"{path}: cannot be written: it is a file, and the output is a folder")
    holder = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        (holder / "new").mkdir(parents=True)
        yield holder / "new"
        with suppress(FileNotFoundError):
            path.rename(holder / "old")
        (holder / "new").rename(path)
    except OSError as error:
        raise GpuprofError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        shutil.rmtree(holder, ignore_errors=True)


def _why_no_room(partial: Path) -> str | None:
    """HDF5 and netCDF report a full disk as a refused permission or as nothing at all, so ask the system."""
    try:
        with partial.open("ab", buffering=0) as file:
            for _ in range(_PROBE_MIB):
                file.write(os.urandom(1 << 20))  # which a file system cannot compress
            os.fsync(file.fileno())
    except OSError as error:
        return error.strerror if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else None
    return None


def refuse_overwriting_inputs(output: PathLike, *inputs: PathLike | None) -> None:
    for path in inputs:
        with suppress(OSError):
            if path is not None and Path(output).samefile(path):
                raise InputError(f"{output}: the output would overwrite an input")


def require_suffix(output: PathLike, kind: str = "netCDF", suffixes: Sequence[str] = NETCDF_SUFFIXES) -> None:
    """Refuse a name that promises another format. One with no ending, or with a number for one, promises nothing."""
    suffix = Path(output).suffix.lower()
    if suffix not in suffixes and re.fullmatch(r"\.[a-z][a-z0-9]{0,7}", suffix) and not re.search(r"\d\d", suffix):
        other = "; `gpuprof export` converts Level 2 files to Zarr" if suffix == ".zarr" else ""
        raise InputError(f"{output}: the output is {kind}, so end its name in {suffixes[0]}, not {suffix}{other}")
