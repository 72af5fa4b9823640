"""Made-up swaths, for the demonstration, tests and benchmarks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.core import settings
from gpuprof.core.deferred import xr
from gpuprof.forward import atmosphere
from gpuprof.instruments import scenes as scene_format
from gpuprof.physics import sun


class Band(NamedTuple):
    channels: int
    polynomial_nm: tuple[float, float, float]  # in the channel's distance from the middle one
    slit: tuple[float, float]  # width in nm, and shape

    def wavelength_nm(self) -> NDArray:
        return np.polynomial.polynomial.polyval(np.arange(self.channels) - self.channels // 2, self.polynomial_nm)


BANDS = Band(159, (288.6, 0.298, -2e-4), (0.35, 2.1)), Band(557, (347.6, 0.137, -3e-5), (0.255, 2.6))


class Design(NamedTuple):
    """An instrument, roughly."""

    bands: tuple[Band, ...]
    start: np.datetime64 = np.datetime64("2007-04-15T12:20:00", "ms")  # in mid-April, as the sun's place assumes
    geostationary_deg: float | None = None  # the longitude that it stands over, unless it is in a polar orbit
    noise: tuple[float, float] = 0.005, 0.001  # relative, at 270 nm and beyond 312 nm


_OMI = Design(BANDS)
_ORBIT_RADII = 6.61  # of a geostationary orbit, in the Earth's
_DECLINATION_DEG = 9.7
_SWATH_HALF_WIDTH_DEG = 11.7  # of latitude; 1300 km


def _smooth_noise(rng: np.random.Generator, along: NDArray, across: NDArray, waves: float) -> NDArray:
    """A random field of unit variance with about `waves` undulations along the swath."""
    k, phase = rng.normal(0, np.pi * waves, (2, 12)), rng.uniform(0, 2 * np.pi, 12)
    return np.cos(along[..., None] * k[0] + 0.2 * across[..., None] * k[1] + phase).sum(axis=-1) / np.sqrt(6)


def _place(along: NDArray, across: NDArray, design: Design) -> tuple[NDArray, NDArray]:
    if design.geostationary_deg is not None:  # a slit that lies north to south sweeps westward
        return 38 - 20 * across, design.geostationary_deg + 24 - 56 * along
    latitude = -15 + 75 * along
    return latitude, 22 - 18 * along + _SWATH_HALF_WIDTH_DEG * across / np.cos(np.radians(latitude))


def _direction(latitude: NDArray, hour_angle_deg: NDArray, declination_deg: float, radii: float) -> tuple[NDArray, ...]:
    """The zenith angle and azimuth of a body that many Earth radii from the centre."""
    phi, hour_angle, delta = np.radians(latitude), np.radians(hour_angle_deg), np.radians(declination_deg)
    up = np.sin(phi) * np.sin(delta) + np.cos(phi) * np.cos(delta) * np.cos(hour_angle)
    north = np.cos(phi) * np.sin(delta) - np.sin(phi) * np.cos(delta) * np.cos(hour_angle)
    east = -np.cos(delta) * np.sin(hour_angle)
    return np.degrees(np.arctan2(np.hypot(east, north), up - 1 / radii)), np.degrees(np.arctan2(east, north))


def _angles(
    latitude: NDArray, longitude: NDArray, time: NDArray, across: NDArray, design: Design
) -> dict[str, NDArray]:
    hours = (time - time.astype("M8[D]")) / np.timedelta64(1, "h")
    solar = _direction(latitude, longitude + 15 * (hours - 12), _DECLINATION_DEG, np.inf)
    if design.geostationary_deg is None:
        viewing: tuple[NDArray, ...] = np.degrees(np.arctan(2.3 * np.abs(across))), np.where(across < 0, 80, -100)
    else:
        viewing = _direction(latitude, longitude - design.geostationary_deg, 0, _ORBIT_RADII)
    return {
        "solar_zenith_angle": solar[0],
        "viewing_zenith_angle": viewing[0],
        "relative_azimuth_angle": sun.relative_azimuth_deg(solar[1], viewing[1]),
    }


def swath(scanlines: int, rows: int = 30, seed: int = 0, design: Design = _OMI) -> xr.Dataset:
    """Scenes, scanline after scanline, with clouds and an `ozone` that is not the a priori."""
    rng, (line, row) = np.random.default_rng(seed), np.indices((scanlines, rows))
    along, across = (line + 0.5) / scanlines, 2 * (row + 0.5) / rows - 1
    latitude, longitude = _place(along, across, design)
    corners = _place(
        along[..., None] + np.array([-0.5, -0.5, 0.5, 0.5]) / scanlines,
        across[..., None] + np.array([-1, 1, 1, -1]) / rows,
        design,
    )
    time = design.start + (1.25e6 * along).astype("m8[ms]")
    grids = [band.wavelength_nm() for band in design.bands]
    slit = np.array([band.slit for band in design.bands]) * (1 + 0.04 * across**2)[..., None, None]
    weather = _smooth_noise(rng, along, across, 3)
    values = _angles(latitude, longitude, time, across, design) | {
        "time": time,
        "latitude": latitude,
        "longitude": longitude,
        "latitude_bounds": corners[0],
        "longitude_bounds": corners[1],
        "row": row,
        "wavelength": np.concatenate(grids) + 0.3 * across[..., None] ** 2,
        "slit_width": slit[..., 0],
        "slit_shape": slit[..., 1],
        "surface_albedo": np.full(line.shape, 0.05),
        "cloud_fraction": np.clip(0.15 + 0.35 * _smooth_noise(rng, along, across, 8), 0, 1),
        "cloud_pressure": np.clip(620 + 150 * _smooth_noise(rng, along, across, 5), 300, 900),
        "tropopause_pressure": np.interp(np.abs(latitude), [20, 55], [100, 260])
        * np.exp(0.003 * np.abs(latitude) * weather),
    }
    scenes = scene_format.from_swath(values, np.repeat(range(len(grids)), [grid.size for grid in grids]))

    # Four smooth fields move the ozone by about its a priori error, each over its own range of heights.
    air = atmosphere.complete(scenes, settings.load())
    fields = np.stack([_smooth_noise(rng, along, across, 4).ravel() for _ in range(4)], axis=1)
    heights = np.exp(-(((np.arange(air.apriori_du.shape[1]) - np.array([[5], [12], [17], [22]])) / 3.5) ** 2))
    ozone = air.apriori_du * np.exp(0.8 * (fields @ heights) * air.apriori_error_du / air.apriori_du)
    return scenes.assign(ozone=(("pixel", "layer"), ozone, {"units": "DU"}))


def add_noise(simulated: xr.Dataset, seed: int = 0, design: Design = _OMI) -> xr.Dataset:
    """Gaussian noise, and its stated error."""
    radiance = simulated["normalized_radiance"]
    error = radiance * np.interp(simulated["wavelength"].values, [270, 312], design.noise)
    noisy = radiance + error * np.random.default_rng(seed).standard_normal(radiance.shape)
    return scene_format.describe(simulated.assign(normalized_radiance=noisy, normalized_radiance_error=error))
