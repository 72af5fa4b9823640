"""Cloud fraction, cloud pressure and terrain pressure from OMCLDO2 version 3 (HDF-EOS5)."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.errors import InputError
from gpuprof.files import PathLike, open_netcdf
from gpuprof.forward.atmosphere import within
from gpuprof.readers.coadding import cloud_weight, weighted_mean
from gpuprof.readers.source import Group, orbit_number
from gpuprof.reference import terrain
from gpuprof.settings import Settings
from gpuprof.table.format import LIMITS

_SWATH = "HDFEOS/SWATHS/CloudFractionAndPressure"
_REJECTED = sum(1 << bit for bit in (1, 2, 5, 7, 9, 11))  # the processing flags on which SAO rejects a cloud
_SAME_PLACE_DEG, _SAME_TIME_S = 0.5, 600


class Swath(NamedTuple):
    """The radiances that an ancillary file must belong to, on UV2's rows."""

    path: Path
    orbit: int | None
    time: NDArray  # (scanline,)
    latitude: NDArray
    longitude: NDArray


def _field(swath: Group, name: str, shape: tuple[int, ...]) -> NDArray:
    attrs, values = swath.variable(name, shape).__dict__, swath.floats(name)
    values[np.isin(values, attrs.get("MissingValue", [])) | (np.abs(values) > 1e20)] = np.nan
    return values * np.ravel(attrs.get("ScaleFactor", 1))[0] + np.ravel(attrs.get("Offset", 0))[0]


def _median_size(differences: NDArray) -> float:
    finite = np.abs(differences[np.isfinite(differences)])
    return float(np.median(finite)) if finite.size else 0.0


def _check_orbit(path: PathLike, orbit: int | None, clouds: Group, radiances: Swath) -> None:
    shape, found = radiances.latitude.shape, clouds.variable("Data Fields/CloudFraction").shape
    cause = None
    if orbit is not None and radiances.orbit is not None and orbit != radiances.orbit:
        cause = f"it is orbit {orbit}, not {radiances.orbit}"
    elif found != shape:
        cause = f"it has {found} pixels, not {shape}"
    else:
        north = _field(clouds, "Geolocation Fields/Latitude", shape) - radiances.latitude
        east = (_field(clouds, "Geolocation Fields/Longitude", shape) - radiances.longitude + 180) % 360 - 180
        if (apart := _median_size(np.hypot(north, east))) > _SAME_PLACE_DEG:
            cause = f"its pixels lie {apart:.1f} degrees away"
        elif "Geolocation Fields/Time" in clouds:
            since_1993 = (radiances.time - np.datetime64("1993-01-01")) / np.timedelta64(1, "s")
            if (
                apart := _median_size(_field(clouds, "Geolocation Fields/Time", shape[:1]) - since_1993)
            ) > _SAME_TIME_S:
                cause = f"its times are {apart / 3600:.1f} hours off"
    if cause:
        raise InputError(f"{path}: this cloud file is from another orbit than {radiances.path}: {cause}")


def read(path: PathLike, radiances: Swath, settings: Settings) -> dict[str, NDArray]:
    """Scene variables (scanline, UV1 row). A rejected cloud is NaN, so that the defaults stand in."""
    shape = radiances.latitude.shape
    with open_netcdf(path) as file:
        try:
            clouds = Group(path, file, _SWATH)
        except InputError as error:
            raise InputError(f"{error}; so it is not an OMCLDO2 version 3 cloud file") from None
        _check_orbit(path, orbit_number(path, file), clouds, radiances)
        fraction, pressure = (
            _field(clouds, f"Data Fields/{name}", shape) for name in ("CloudFraction", "CloudPressure")
        )
        clouds.variable("Data Fields/ProcessingQualityFlags", shape)
        accepted = clouds.flags("Data Fields/ProcessingQualityFlags") & _REJECTED == 0
        surface = (
            _field(clouds, "Data Fields/TerrainPressure", shape) if "Data Fields/TerrainPressure" in clouds else None
        )

    def by_pairs(values: NDArray, weight: NDArray) -> NDArray:
        return weighted_mean(values.reshape(shape[0], -1, 2), weight.reshape(shape[0], -1, 2), axis=2)

    values = {
        "cloud_fraction": by_pairs(fraction.clip(0, 1), accepted & (fraction >= 0)),
        "cloud_pressure": by_pairs(
            pressure.clip(*LIMITS.surface_hpa), accepted * (pressure > 0) * cloud_weight(fraction)
        ),
    }
    if surface is not None:
        missing = ~within(surface, 200, 1200)
        if missing.any():
            place = (np.nan_to_num(degrees[missing]) for degrees in (radiances.latitude, radiances.longitude))
            surface[missing] = terrain.load(settings.data.terrain).pressure_hpa(*place)
        values["surface_pressure"] = by_pairs(surface, np.ones(shape))
    return values
