"""Readers: each turns one instrument's files into blocks of scenes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from gpuprof.errors import InputError
from gpuprof.files import PathLike, open_netcdf
from gpuprof.readers.omi import OmiRadiance
from gpuprof.readers.scene_file import SceneSource
from gpuprof.readers.source import Companions, Source
from gpuprof.settings import Settings

__all__ = ["Companions", "Source", "open_source"]


@contextmanager
def open_source(
    path: PathLike, companions: Companions, settings: Settings, ranges_nm: Sequence[tuple[float, float]]
) -> Iterator[Source]:
    """Measured spectra, from whichever kind of file `path` holds. A reader may leave out all but `ranges_nm`."""
    with open_netcdf(path) as file:
        groups = set(file.groups)
        if any(name.endswith("_RADIANCE") for name in groups):
            yield OmiRadiance(Path(path), file, companions, settings, ranges_nm)
        elif (groups and "pixel" not in file.dimensions) or "product" in groups:
            raise InputError(f"{path}: {_describe(groups)}, not a scene file or OMI collection 4 radiances (OML1BRUG)")
        elif any(companions) or settings.level1b.coadd_scanlines > 1:
            raise InputError(f"{path}: a scene file takes no irradiance, ancillary files or co-adding")
        else:
            yield SceneSource.from_file(path, file, ["normalized_radiance"])


def _describe(groups: set[str]) -> str:
    if any(name.endswith("_IRRADIANCE") for name in groups):
        return "this is an irradiance file"
    if "product" in groups or "HDFEOS" in groups:
        return "this is a Level 2 or 3 product"
    return f"it has the groups {', '.join(sorted(groups))}"
