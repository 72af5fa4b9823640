"""OMI collection 4 radiances (OML1BRUG) as scenes, with each pair of UV2 rows co-added to one UV1 row."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import Ranges
from gpuprof.core.errors import InputError
from gpuprof.core.flags import Reason
from gpuprof.core.group import Group
from gpuprof.core.settings import Settings
from gpuprof.instruments import knmi, level1b, raw, solar
from gpuprof.instruments.omi import ancillary, bands, omcldo2
from gpuprof.instruments.omi.bands import Band
from gpuprof.instruments.omi.swath import Swath
from gpuprof.instruments.source import Companions, Source, orbit_number
from gpuprof.physics.sun import distance_au

_ROLES = "irradiance", "clouds", "ancillary", "met_profiles", "met_surface", "albedo"
_ANOMALY = "OBSERVATIONS/xtrack_quality"


def _reasons(band: Band, settings: Settings) -> NDArray:
    flags = band.reasons()
    if settings.level1b.screen_row_anomaly and _ANOMALY in band:
        flags |= np.where(band.by_pixel(_ANOMALY), Reason.ROW_ANOMALY, 0)
    return flags


def _handed_over(band: Band, ranges_nm: Ranges, settings: Settings) -> level1b.Band:
    coefficients = band.coefficients(slice(None))
    sampled = np.ma.masked_invalid(coefficients[:: band.scanlines // 50 + 1])
    typical = band.wavelength_nm(np.ma.median(sampled, axis=0).filled(np.nan), np.arange(band.channels))

    def reader(channels: NDArray) -> Callable[[slice], Callable[[], raw.Measured]]:
        return band.reader(channels, lambda lines: lambda own: band.wavelength_nm(coefficients[lines], channels[own]))

    pairs = [(np.array([row, row + 1]), np.full(2, 0.5)) for row in range(0, band.rows, 2)]
    own = level1b.Band(
        band.number, Path(band.path), ranges_nm, typical, reader, _reasons(band, settings), in_decibels=True
    )
    return own._replace(sources=pairs) if band.number == 2 else own._replace(essential=not settings.fit.uv2_only)


def open_radiance(file: Group, companions: Companions, settings: Settings, ranges_nm: Ranges) -> Source:
    path, orbit = Path(file.path), orbit_number(file)
    companions.refuse_all_but(_ROLES, path, "an OMI file")
    uv1, uv2 = (Band(file, number, "radiance") for number in bands.BANDS)
    if uv2.rows != 2 * uv1.rows or uv2.scanlines != uv1.scanlines:
        raise InputError(
            f"{path}: UV1 is {uv1.scanlines} x {uv1.rows} pixels and UV2 {uv2.scanlines} x {uv2.rows}; "
            "a global-mode orbit has two UV2 rows to each UV1 row, and zoom-mode orbits are not supported"
        )
    pixels, first, second = uv1.geolocation(), *(_handed_over(band, ranges_nm, settings) for band in (uv1, uv2))
    if any(others := companions._replace(irradiance=None)):
        swath = Swath(path, orbit, uv1.time(), uv2.geodata("latitude"), uv2.geodata("longitude"))
        if others.clouds is not None:
            pixels |= omcldo2.read(others.clouds, swath, settings)
        if any(others._replace(clouds=None)):
            pixels |= ancillary.read(others, swath, settings)
            first = first._replace(flags=first.flags | pixels.pop("reason_flags"))
    source = level1b.Level1b("omi", file, pixels, companions, settings, partial(solar.read, read_sun=bands.read_sun))
    source.take([first, second], distance_au(knmi.reference_time(file)))
    source.attrs |= {} if orbit is None else {"orbit": orbit}
    return source
