"""Opening and writing files so that failures name the file and leave nothing half-written."""

import codecs
import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import netCDF4

from gpuprof import netcdf_faults
from gpuprof.errors import GpuprofError, InputError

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


def open_netcdf(path: PathLike) -> netCDF4.Dataset:
    """Open a netCDF or HDF5 file to read."""
    try:
        file = netCDF4.Dataset(require_utf8(_require_file(path).resolve()))
    except (OSError, RuntimeError, AttributeError, UnicodeDecodeError) as error:
        cause = netcdf_faults.why_unopened(Path(path), error)
        raise InputError(f"{path}: cannot be read as netCDF: {cause}") from error
    if fault := netcdf_faults.hidden_fault(Path(path), file):
        file.close()
        raise InputError(f"{path}: {fault}")
    return file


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
    except OSError as error:
        raise GpuprofError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def refuse_overwriting_inputs(output: PathLike, *inputs: PathLike | None) -> None:
    for path in inputs:
        with suppress(OSError):
            if path is not None and Path(output).samefile(path):
                raise InputError(f"{output}: the output would overwrite an input")
