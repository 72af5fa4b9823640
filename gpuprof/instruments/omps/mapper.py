"""OMPS Nadir Mapper radiances as scenes: NASA's Level 1b (NMEV), and NOAA's SDR (SOMTC) with its GOTCO file."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import Ranges
from gpuprof.core.errors import InputError
from gpuprof.core.flags import Reason
from gpuprof.core.group import Group, open_group
from gpuprof.core.labelled import Labelled
from gpuprof.core.settings import Settings
from gpuprof.instruments import coadding, level1b, raw
from gpuprof.instruments import scenes as scene_format
from gpuprof.instruments.instrument import SizeLimits, Sun
from gpuprof.instruments.irradiance import Irradiance, fit_slits
from gpuprof.instruments.source import Block, Companions, Source, orbit_number
from gpuprof.physics import sun as solar_geometry

SIZE_LIMITS = SizeLimits(200_000, 240, 5000)
_SDR, _GEO = "OMPS-TC-SDR_All", "OMPS-TC-GEO_All"
_SDR_NAME = re.compile(r"SOMTC_(\w+?_d\d{8}_t\d{7}_e\d{7}_b(\d+))")
_GEOLOCATION = {
    "latitude": "Latitude",
    "longitude": "Longitude",
    "solar_zenith_angle": "SolarZenithAngle",
    "viewing_zenith_angle": "SatelliteZenithAngle",
}
# TAI less UTC was 34 s at the first launch, and has grown by one on each of these days.
_LEAP_DAYS, _LEAP_SECONDS = np.array(["2012-07-01", "2015-07-01", "2017-01-01"], "M8[ms]"), 34
_TAI58, _TAI93 = np.datetime64("1958-01-01", "ms"), np.datetime64("1993-01-01T00:00:27", "ms")


def _utc(epoch_tai: np.datetime64, seconds: NDArray) -> NDArray:
    tai = epoch_tai + np.where((seconds > 0) & (seconds < 5e9), np.round(1e3 * seconds), np.nan).astype("m8[ms]")
    leaps = _LEAP_SECONDS + np.searchsorted(_LEAP_DAYS, tai - np.timedelta64(_LEAP_SECONDS, "s"), side="right")
    return tai - leaps.astype("m8[s]")


def _values(group: Group, name: str, shape: tuple[int | None, ...], index: Any = ...) -> NDArray:
    """With NaN for the fill values, which are not declared: -999.x in NOAA's files and -1.27e30 in NASA's."""
    if np.dtype(group.variable(name, shape).dtype).kind not in "fiu":
        raise InputError(f"{group.path}: `{name}` must hold numbers")
    values = group.raw(name, index)
    return np.where((values > -990) & (values < 1e20), values, np.nan)


def _geolocation(group: Group, shape: tuple[int, ...], corner: str) -> dict[str, NDArray]:
    """The relative azimuth comes from the two azimuths, since NOAA's own has 0 in the backscatter plane."""
    values = {name: _values(group, stored, shape) for name, stored in _GEOLOCATION.items()}
    values["relative_azimuth_angle"] = solar_geometry.relative_azimuth_deg(
        _values(group, "SolarAzimuthAngle", shape), _values(group, "SatelliteAzimuthAngle", shape)
    )
    if f"Latitude{corner}" in group and f"Longitude{corner}" in group:
        latitude, longitude = (_values(group, f"{name}{corner}", (*shape, 4)) for name in ("Latitude", "Longitude"))
        # Their order is not documented, so put them anticlockwise.
        east = (longitude - values["longitude"][..., None] + 180) % 360 - 180
        order = np.argsort(np.arctan2(latitude - values["latitude"][..., None], east), axis=-1)
        values["latitude_bounds"], values["longitude_bounds"] = (
            np.take_along_axis(corners, order, -1) for corners in (latitude, longitude)
        )
    return values


def _spectral_shape(group: Group, name: str) -> tuple[int, int, int]:
    shape = group.variable(name, (None,) * 3).shape
    SIZE_LIMITS.check(group.path, f"`{name}`", shape)
    return shape[0], shape[1], shape[2]


def _open_nasa(file: Group, settings: Settings, ranges_nm: Ranges) -> Source:
    science, calibration, located = (
        file.group(f"BinScheme1/{name}Data") for name in ("Science", "Calibration", "Geolocation")
    )
    stored = scanlines, rows, channels = _spectral_shape(science, "Radiance")
    time = _utc(_TAI93, _values(located, "ImageMidpoint_TAI93", (scanlines,)))
    pixels = _geolocation(located, (scanlines, rows), "Corner") | {"time": np.repeat(time[:, None], rows, axis=1)}
    wavelength, flux = (
        _values(calibration, name, (rows, channels)).astype(float) for name in ("SolarFluxWavelengths", "SolarFlux")
    )
    if not np.isfinite(wavelength).any():
        raise InputError(f"{file.path}: no slit function fits `SolarFlux`, which has no wavelengths")
    # The irradiance shares the radiances' file and date, so scaling both to 1 au changes nothing.
    start, own = np.sort(time)[0], Irradiance(wavelength, np.where(flux > 0, flux, np.nan), np.zeros(flux.shape, "f4"))
    sun = Sun({1: own}, start, solar_geometry.distance_au(start))
    sampled = _values(calibration, "BandCenterWavelengths", stored, np.s_[:: scanlines // 20 + 1])
    typical = np.ma.median(np.ma.masked_invalid(sampled), axis=0).filled(np.nan)

    def measured(wanted: NDArray, arrays: list[NDArray]) -> raw.Measured:
        wavelength, radiance, error = (values.take(wanted, axis=2) for values in arrays)
        return raw.Measured(wavelength, radiance, np.abs(error))

    def read(wanted: NDArray, lines: slice) -> Callable[[], raw.Measured]:
        arrays = [_values(calibration, "BandCenterWavelengths", stored, lines)]
        arrays += [_values(science, name, stored, lines) for name in ("Radiance", "RadianceError")]
        if "PixelQualityFlags" in science:
            science.variable("PixelQualityFlags", stored)
            arrays[1][science.raw("PixelQualityFlags", lines) != 0] = np.nan
        return partial(measured, wanted, arrays)

    source, flags = level1b.Level1b("omps", file, pixels, Companions(), settings, sun), np.zeros(stored[:2], "i4")
    band = level1b.Band(1, Path(file.path), ranges_nm, typical, lambda wanted: partial(read, wanted), flags)
    source.take([band], sun.distance_au)
    source.attrs |= {} if (orbit := orbit_number(file)) is None else {"orbit": orbit}
    return source


class NoaaSdr:
    """Granules are stacked along the first axis of every array, each padded to the same size.

    The irradiance is on the radiances' own wavelengths, and so needs only dividing by.
    """

    level1b = True
    calibration: Mapping[str, Path] | None = None

    def __init__(self, path: Path, file: Group, geolocation: Path, settings: Settings) -> None:
        self.name, self._coadded, scaling = (
            str(path),
            settings.level1b.coadd_scanlines,
            settings.level1b.earth_sun_scaling,
        )
        self.attrs: dict[str, Any] = {"input": path.name, "instrument": "omps", "earth_sun_scaling": scaling}
        self._sdr = sdr = file.group(f"All_Data/{_SDR}")
        self._stored = swaths, fields, samples = _spectral_shape(sdr, "RadianceEarth")
        counts = [_values(sdr, f"NumberOf{name}", (None,)) for name in ("Swaths", "IFOVs", "SpectralPixels")]
        granules = counts[0].size
        if not granules or swaths % granules or any(n.size != granules for n in counts):
            raise InputError(f"{path}: its {swaths} swaths do not divide among its {granules} granules")
        used, rows, channels = np.nan_to_num(counts).clip(0, [[swaths // granules], [fields], [samples]]).astype(int)
        if not (filled := used * rows * channels > 0).any():
            raise InputError(f"{path}: every granule is empty")
        if np.ptp(rows[filled]):
            raise InputError(f"{path}: its granules differ in their number of rows: {np.unique(rows[filled])}")
        granule, place = np.divmod(np.arange(swaths), swaths // granules)
        self._lines = np.flatnonzero((place < used[granule]) & filled[granule])
        self._granule, self._extent = granule[self._lines], np.s_[:, : rows[filled][0], : channels[filled].max()]

        with open_group(geolocation) as other:
            located = other.group(f"All_Data/{_GEO}")
            if (shape := located.variable("Latitude").shape) != (swaths, fields):
                raise InputError(f"{geolocation}: has {shape} pixels, and {path} has {(swaths, fields)}")
            pixels = _geolocation(located, (swaths, fields), "Corners")
            time = _utc(_TAI58, _values(located, "MidTime", (swaths,)) / 1e6)
        eclipse = _values(sdr, "SolarEclipse", (swaths, fields)) == 1 if "SolarEclipse" in sdr else False
        pixels["reason_flags"] = np.zeros((swaths, fields), "i4") | np.where(eclipse, Reason.LEVEL1B_FLAG, 0)
        pixels["time"] = np.repeat(time[:, None], fields, axis=1)
        self._pixels = {name: array[self._lines][self._extent[:2]] for name, array in pixels.items()}
        self.shape = {"scanline": -(-self._lines.size // self._coadded), "ground_pixel": int(rows[filled][0])}
        self.attrs["geolocation"] = geolocation.name
        self.attrs |= {"orbit": int(named[2])} if (named := _SDR_NAME.search(path.name)) else {}

        self._wavelength, flux = (
            _values(sdr, name, (granules * fields, samples)).reshape(granules, fields, samples)[self._extent]
            for name in ("Wavelengths", "SolarFlux")
        )
        # The irradiance shares the radiances' file and date, so scaling both to 1 au changes nothing.
        scale = solar_geometry.distance_au(days[0]) ** 2 if scaling == "radiance" and (days := self.days()).size else 1
        self._flux = np.where(flux > 0, flux, np.nan) / np.float32(scale)
        fullest = np.isfinite(self._flux * self._wavelength).sum(axis=(1, 2)).argmax()
        sun = Irradiance(self._wavelength[fullest], self._flux[fullest], np.zeros(flux.shape[1:]))
        self._slits = fit_slits(2, sun, settings)[:, :3] if np.isfinite(sun.wavelength_nm).any() else np.array(np.nan)
        if np.isnan(self._slits).all():
            raise InputError(f"{path}: no slit function fits `SolarFlux`; is it a solar spectrum, in nm?")

    def days(self) -> NDArray:
        time = self._pixels["time"][:, 0]
        return np.unique(time[~np.isnat(time)].astype("M8[D]"))

    def blocks(self, pixels: int) -> Iterator[Block]:
        step = self._coadded * max(pixels // self.shape["ground_pixel"], 1)
        for start in range(0, self._lines.size, step):
            lines = self._lines[scanlines := slice(start, start + step)]
            index = slice(lines[0], lines[-1] + 1), *self._extent[1:]
            radiance = _values(self._sdr, "RadianceEarth", self._stored, index)
            yield partial(self._decode, scanlines, radiance[lines - lines[0]])

    def _decode(self, scanlines: slice, radiance: NDArray) -> Labelled:
        values, granule = {name: array[scanlines] for name, array in self._pixels.items()}, self._granule[scanlines]
        slits = np.broadcast_to(self._slits, (*values["time"].shape, 3))
        values["wavelength"] = self._wavelength[granule] + np.nan_to_num(slits[..., 2:]).astype("f4")
        values["normalized_radiance"] = radiance / self._flux[granule]
        values["slit_width"], values["slit_shape"] = slits[..., :1], slits[..., 1:2]
        values = coadding.along_track(values, self._coadded)
        values["row"] = np.indices(values["latitude"].shape)[1]
        return scene_format.from_swath(values, np.zeros(values["wavelength"].shape[2], "i1"))


def _find_geolocation(path: Path, file: Group, given: Path | None) -> Path:
    """The file given, else the SDR itself if it holds both products, else the newest of the same granule beside it."""
    named = _SDR_NAME.search(path.name)
    if given is not None:
        other = re.search(r"GOTCO_(\w+?_b\d+)", given.name)
        if named and other and other[1] != named[1]:
            raise InputError(f"{given}: is the geolocation of another granule than {path}")
        return given
    if _GEO in file.group("All_Data").groups:
        return path
    if named and (beside := sorted(path.parent.glob(f"GOTCO_{named[1]}_*.h5"))):
        return beside[-1]
    raise InputError(
        f"{path}: an SDR needs its GOTCO file, beside it under the same granule's name or as --geolocation"
    )


def open_mapper(file: Group, companions: Companions, settings: Settings, ranges_nm: Ranges) -> Source:
    """`file` has the group BinScheme1 or All_Data."""
    path, from_nasa = Path(file.path), "BinScheme1" in file.groups
    companions.refuse_all_but(() if from_nasa else ("geolocation",), path, "this OMPS file")
    if from_nasa:
        return _open_nasa(file, settings, ranges_nm)
    if _SDR not in (groups := file.group("All_Data").groups):
        kind = "geolocation alone; give its SOMTC file" if _GEO in groups else f"{', '.join(groups)}, not {_SDR}"
        raise InputError(f"{path}: holds {kind}")
    geolocation = _find_geolocation(
        path, file, None if companions.geolocation is None else Path(companions.geolocation)
    )
    return NoaaSdr(path, file, geolocation, settings)
