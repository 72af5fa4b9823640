"""Synthetic TEMPO and TROPOMI files, written from simulated scenes."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

import gpuprof
from gpuprof.instruments import registry, synthetic
from gpuprof.physics.sun import distance_au
from gpuprof.reference import spectra

TEMPO_BAND, TEMPO_CHANNELS = "band_290_490_nm", 1028
_GPS = np.datetime64("1980-01-06", "ms")
_GEOMETRY = "latitude", "longitude", "solar_zenith_angle", "viewing_zenith_angle"


class Files(NamedTuple):
    radiance: Path
    companions: dict[str, Path]

    @property
    def arguments(self) -> list[str]:
        return [str(self.radiance), *(f"--{role}={path}" for role, path in self.companions.items())]


def simulated(instrument: str, scanlines: int = 2, rows: int = 3, day: str | None = None, **changes: Any) -> xr.Dataset:
    """Noise-free scenes at sea level, even over land. Each of `changes` makes a variable from the scenes."""
    design = registry.INSTRUMENTS[instrument].design
    assert design
    scenes = synthetic.swath(scanlines, rows, design=design).drop_vars("tropopause_pressure")
    scenes["time"] = scenes["time"] + (np.array(day or design.start, "M8[D]") - design.start.astype("M8[D]"))
    scenes["surface_pressure"] = ("pixel", np.full(scanlines * rows, 1013.25))
    for name, change in changes.items():
        scenes[name] = change(scenes)
    return gpuprof.simulate(scenes, backend="cpu")


def put(group: Any, name: str, dims: tuple[str, ...], values: NDArray, dtype: str = "f4", **attrs: Any) -> None:
    for dim in set(dims) - set(group.dimensions):
        group.createDimension(dim, values.shape[dims.index(dim)])
    group.createVariable(name, dtype, dims, zlib=True, complevel=1).setncatts(attrs)
    group[name][...] = values


def _unfolded(scenes: xr.Dataset) -> dict[Any, NDArray]:
    rows = int(scenes["row"].max()) + 1
    swath = {n: v.values.reshape(-1, rows, *v.shape[1:]) for n, v in scenes.variables.items() if "pixel" in v.dims}
    swath.setdefault("slit_asymmetry", np.zeros_like(swath["slit_width"]))
    azimuth = np.full(swath["latitude"].shape, -70.0)
    return swath | {
        "viewing_azimuth_angle": azimuth,
        "solar_azimuth_angle": azimuth + 180 - swath["relative_azimuth_angle"],
    }


def _sun(swath: dict[Any, NDArray], band: int, wavelength: NDArray) -> NDArray:
    """The reference sun at `wavelength` (scanline, row, channel) through each row's slit, by direct summation."""
    sun = spectra.solar_spectrum(None)

    @cache
    def seen(grid: bytes, width: float, shape: float, asymmetry: float) -> NDArray:
        centres = np.frombuffer(grid)
        taps = np.searchsorted(sun.wavelength_nm, centres)[:, None] + np.arange(-200, 201)
        offset = (sun.wavelength_nm[taps] - centres[:, None]).astype("f4")
        slit = np.exp(-np.minimum(np.abs(offset / (width + np.sign(offset) * asymmetry)) ** shape, 50))
        return np.sum(slit * sun.irradiance[taps], axis=1) / slit.sum(axis=1)

    slits = np.stack([swath[f"slit_{name}"][0, :, band] for name in ("width", "shape", "asymmetry")], 1).tolist()
    return np.array([[seen(grid.tobytes(), *slit) for grid, slit in zip(line, slits)] for line in wavelength])


def _noisy(signal: NDArray, noise: Any, rng: np.random.Generator | None) -> NDArray:
    return signal if rng is None else signal * (1 + noise * rng.standard_normal(signal.shape, "f4"))


def _noise(instrument: str, wavelength: NDArray) -> NDArray:
    design = registry.INSTRUMENTS[instrument].design
    assert design
    return np.interp(wavelength, [270, 312], design.noise)


def write_tempo(
    folder: Path, scenes: xr.Dataset, sun_day: str | None = None, rng: np.random.Generator | None = None
) -> Files:
    """RAD, IRR and CLDO4. The grids must be even; they go on to 1,028 channels, with noise beyond the scenes' last."""
    swath = _unfolded(scenes)
    start, known = swath["time"][0, 0], swath["wavelength"]
    sun_time = np.array([sun_day or start], "M8[D]") + np.timedelta64(4, "h")
    stamp = f"V03_{start.astype('M8[s]').item():%Y%m%dT%H%M%S}Z_S008G03"
    folder.mkdir(parents=True, exist_ok=True)
    files = Files(
        folder / f"TEMPO_RAD_L1_{stamp}.nc",
        {
            "irradiance": folder / f"TEMPO_IRR_L1_V03_{sun_time.item():%Y%m%dT%H%M%S}Z.nc",
            "clouds": folder / f"TEMPO_CLDO4_L2_{stamp}.nc",
        },
    )
    dims, spacing = ("mirror_step", "xtrack", "spectral_channel"), np.ptp(known[0, 0]) / (known.shape[2] - 1)
    nominal = known[0, :, :1] - 0.03 + spacing * np.arange(TEMPO_CHANNELS)
    ends = nominal[:, [0, -1]] + 0.02  # of the irradiance's grid

    def write(path: Path, kind: str, time: NDArray, signal: NDArray, noise: Any, series: NDArray) -> Any:
        file, distance = netCDF4.Dataset(path, "w"), distance_au(time[0])
        file.setncatts({"time_reference": "1980-01-06T00:00:00Z", "source": "simulated"})
        file.time_coverage_start = f"{time[0].astype('M8[s]')}Z"
        put(file, "time", dims[:1], (time - _GPS) / np.timedelta64(1, "s"), "f8", units="seconds since 1980-01-06")
        file.createVariable("earth_sun_distance", "f4")[...] = distance * 1.495978707e11
        group, beyond = file.createGroup(TEMPO_BAND), ((0, 0), (0, 0), (0, TEMPO_CHANNELS - signal.shape[2]))
        signal = _noisy(np.pad(1e14 * signal / distance**2, beyond, "edge"), noise, rng)
        put(group, kind, dims, signal)
        put(group, f"{kind}_error", dims, signal * noise)
        put(group, "pixel_quality_flag", dims, np.zeros(signal.shape), "u2")
        put(group, "nominal_wavelength", dims[1:], nominal, units="nm")
        put(group, "wavecal_params", (*dims[:2], "wavecal_par"), series, num_coefficients=series.shape[2])
        return file

    series = np.column_stack([ends.mean(axis=1), np.diff(ends)[:, 0] / 2, np.zeros(len(ends))])[None]
    sun = _sun(swath, 0, nominal[None, :, : known.shape[2]] + 0.02)
    with write(files.companions["irradiance"], "irradiance", sun_time, sun, 3e-4, series) as file:
        for name, source in {"sf_hw1e": "slit_width", "sf_shape": "slit_shape", "sf_asym": "slit_asymmetry"}.items():
            put(file[TEMPO_BAND], name, dims, swath[source][:1].repeat(TEMPO_CHANNELS, axis=2))
    signal, shifts = swath["normalized_radiance"] * _sun(swath, 0, known), known[..., :1] - nominal[:, :1]
    with write(files.radiance, "radiance", swath["time"][:, 0], signal, _noise("tempo", nominal), shifts) as file:
        file.setncatts({"scan_num": 8, "granule_num": 3})
        group, nothing = file[TEMPO_BAND], np.zeros(known.shape[:2])
        for name in *_GEOMETRY, "solar_azimuth_angle", "viewing_azimuth_angle", "latitude_bounds", "longitude_bounds":
            put(group, name, (*dims[:2], "corner")[: swath[name].ndim], swath[name])
        for name, dtype in {
            "terrain_height": "i2",
            "snow_ice_fraction": "f4",
            "ground_pixel_quality_flag": "u4",
        }.items():
            put(group, name, dims[:2], nothing, dtype)
    with netCDF4.Dataset(files.companions["clouds"], "w") as file:
        file.setncatts({"scan_num": 8, "granule_num": 3})
        for name in "geolocation/latitude", "geolocation/longitude", "product/cloud_fraction":
            put(file, name, dims[:2], swath[name.partition("/")[2]])
        for name in "product/cloud_pressure", "support_data/surface_pressure":
            put(file, name, dims[:2], swath[name.partition("/")[2]], units="hPa")
        put(file, "product/processing_quality_flag", dims[:2], nothing, "i2")
    return files


def _split(swath: dict[Any, NDArray], counts: NDArray) -> tuple[NDArray, dict[Any, NDArray]]:
    """Each pixel cut across the track into `counts` rows: the pixel of each row, and the rows' geolocation."""
    parent = np.repeat(np.arange(counts.size), counts)
    first = (np.arange(parent.size) - (np.cumsum(counts) - counts)[parent]) / counts[parent]
    across = first[:, None] + np.array([0, 1, 1, 0]) / counts[parent, None]
    placed = {name: swath[name][:, parent] for name in (*_GEOMETRY, "solar_azimuth_angle", "viewing_azimuth_angle")}
    for name in "latitude", "longitude":
        corners = swath[f"{name}_bounds"][:, parent]
        placed[f"{name}_bounds"] = corners[..., [0, 0, 3, 3]] * (1 - across) + corners[..., [1, 1, 2, 2]] * across
        placed[name] = np.where(counts[parent] > 1, placed[f"{name}_bounds"].mean(axis=2), placed[name])
    return parent, placed


def write_tropomi(
    folder: Path,
    scenes: xr.Dataset,
    binning: Sequence[Sequence[int]] = ((2, 3, 2), (3, 2, 3)),
    orbit: int = 13000,
    rng: np.random.Generator | None = None,
) -> Files:
    """Band 1, the irradiance, and a further band for each of `binning`, which says how many rows each pixel has."""
    swath = _unfolded(scenes)
    time = swath["time"][:, 0]
    start, midnight = time[0].astype("M8[s]").item(), time[0].astype("M8[D]")
    folder.mkdir(parents=True, exist_ok=True)

    def create(product: str, made: int) -> Any:
        stamp = f"{start:%Y%m%dT%H%M%S}_{start:%Y%m%dT235959}_{orbit:05d}_03_020100_20221201T00000{made}"
        file = netCDF4.Dataset(folder / f"S5P_OFFL_L1B_{product}_{stamp}.nc", "w")
        file.setncatts({"time_reference": f"{midnight}T00:00:00Z", "orbit": orbit, "source": "simulated"})
        return file

    def write(file: Any, number: int, kind: str, table: str, wavelength: NDArray, signal: NDArray, noise: Any) -> Any:
        group = file.createGroup(f"BAND{number}_{kind.upper()}/STANDARD_MODE")
        decibels = np.broadcast_to(np.round(-10 * np.log10(noise)), signal.shape)
        put(group, f"OBSERVATIONS/{kind}", dims, _noisy(2.5e-6 * signal, 10 ** (-decibels / 10), rng)[None])
        put(group, f"OBSERVATIONS/{kind}_noise", dims, decibels[None], "i1")
        put(group, "OBSERVATIONS/spectral_channel_quality", dims, np.zeros((1, *signal.shape)), "u1")
        put(group, f"INSTRUMENT/{table}_wavelength", (dims[0], *dims[2:]), wavelength, units="1e-09 m")
        return group

    dims, paths = ("time", "scanline", "ground_pixel", "spectral_channel"), []
    with create("IR_UVN", 0) as suns:
        for band, counts in enumerate([[1] * swath["time"].shape[1], *binning]):
            own, (parent, placed) = scenes["channel_band"].values == band, _split(swath, np.array(counts))
            grid = swath["wavelength"][:1, :, own].copy(order="C")
            sun = _sun(swath, band, grid + 0.004)
            write(suns, band + 1, "irradiance", "calibrated", grid[:, parent] + 0.004, sun[:, parent], 3e-4)
            signal = (swath["normalized_radiance"][..., own] * _sun(swath, band, grid))[:, parent]
            with create(f"RA_BD{band + 1}", band + 1) as file:
                noise = _noise("tropomi", grid[:, parent])
                group = write(file, band + 1, "radiance", "nominal", grid[:, parent], signal, noise)
                for name, values in placed.items():
                    put(group, f"GEODATA/{name}", (*dims[:3], "ncorner")[: values.ndim + 1], values[None])
                put(
                    group, "OBSERVATIONS/delta_time", dims[:2], (time - midnight)[None] // np.timedelta64(1, "ms"), "i4"
                )
                put(group, "OBSERVATIONS/ground_pixel_quality", dims[:3], np.zeros((1, *signal.shape[:2])), "u1")
                paths.append(Path(file.filepath()))
        return Files(paths[0], {"irradiance": Path(suns.filepath())})
