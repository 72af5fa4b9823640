"""Readers: each turns one instrument's files into blocks of scenes."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gpuprof.calibration import catalogue, corrections
from gpuprof.errors import InputError
from gpuprof.files import PathLike, open_netcdf
from gpuprof.readers.omi import OmiRadiance
from gpuprof.readers.scene_file import SceneSource
from gpuprof.readers.source import Companions, Source
from gpuprof.settings import Settings

__all__ = ["Companions", "Source", "calibrated", "open_source"]
_log = logging.getLogger(__name__)


@contextmanager
def open_source(
    path: PathLike, companions: Companions, settings: Settings, ranges_nm: Sequence[tuple[float, float]]
) -> Iterator[Source]:
    """Measured spectra, from whichever kind of file `path` holds. A reader may leave out all but `ranges_nm`."""
    with open_netcdf(path) as file:
        groups = set(file.groups)
        if any(name.endswith("_RADIANCE") for name in groups):
            orbit = OmiRadiance(Path(path), file, companions, settings, ranges_nm)
            yield _corrected(orbit, orbit.calibration, settings)
        elif groups & {"BinScheme1", "All_Data"}:
            from gpuprof.readers import omps

            yield calibrated(omps.open_mapper(Path(path), file, companions, settings, ranges_nm), settings)
        elif (groups and "pixel" not in file.dimensions) or "product" in groups:
            raise InputError(
                f"{path}: {_describe(groups)}, not a scene file, OMI collection 4 radiances (OML1BRUG) "
                "or OMPS Nadir Mapper radiances (NMEV or SOMTC)"
            )
        elif any(companions) or settings.level1b.coadd_scanlines > 1:
            raise InputError(f"{path}: a scene file takes no irradiance, ancillary files or co-adding")
        else:
            yield calibrated(SceneSource.from_file(path, file, ["normalized_radiance"]), settings)


def calibrated(source: Source, settings: Settings) -> Source:
    """Spectra that are normalised already, with the corrections of their date applied."""
    if settings.calibration.folder is None and settings.calibration.row_mask is None:
        return source
    days = source.days()
    if days.size > 1 and days[-1] - days[0] == np.timedelta64(1, "D"):  # an orbit that crosses midnight
        days = days[:1]
    choices = [
        {kind: path for kind, path in catalogue.choose(settings, day).items() if kind not in ("irradiance", "slit")}
        for day in days
    ]
    for day, choice in zip(days, choices):
        if choice != choices[0]:
            raise InputError(f"{source.name}: {days[0]} and {day} take different calibration files; split the scenes")
    return _corrected(source, choices[0], settings) if choices else source


def _corrected(source: Source, files: Mapping[str, Path], settings: Settings) -> Source:
    if files:
        return corrections.Corrected(source, files)
    if settings.calibration.folder is not None and not settings.calibration.skip:
        _log.warning("%s: no file in %s applies to it", source.name, settings.calibration.folder)
    return source


def _describe(groups: set[str]) -> str:
    if any(name.endswith("_IRRADIANCE") for name in groups):
        return "this is an irradiance file"
    if groups & {"product", "HDFEOS", "ScienceData"}:
        return "this is a Level 2 or 3 product"
    return f"it has the groups {', '.join(sorted(groups))}"
