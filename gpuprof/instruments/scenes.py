"""Scenes: the instrument-neutral input. This module checks a dataset's form; the products screen its pixels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from math import prod
from typing import NamedTuple

import numpy as np

from gpuprof.core import units
from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.flags import flag_attrs
from gpuprof.core.labelled import Array, Bundle, Labelled, as_dataset
from gpuprof.core.times import as_datetime
from gpuprof.core.units import HECTOPASCALS, KELVIN, Units
from gpuprof_kernels.constants import LAYERS

FORMAT_VERSION = 1
SIZE_LIMITS = {"pixel": 50_000_000, "channel": 20_000, "band": 16, "met_level": 1000}
SWATH = "scanline", "ground_pixel"
_ERROR = "normalized_radiance_error"
_COORDINATES = "time latitude longitude"
_FIXED_SIZES = {"level": LAYERS + 1, "layer": LAYERS, "corner": 4}


class _Variable(NamedTuple):
    long_name: str
    dims: tuple[str, ...] = ()  # after `pixel`
    units: Units | None = None
    standard_name: str = ""


VARIABLES = {
    "time": _Variable("time", standard_name="time"),
    "latitude": _Variable("latitude", (), units.NORTH, "latitude"),
    "longitude": _Variable("longitude", (), units.EAST, "longitude"),
    "solar_zenith_angle": _Variable("solar zenith angle", (), units.DEGREES, "solar_zenith_angle"),
    "viewing_zenith_angle": _Variable("viewing zenith angle", (), units.DEGREES, "sensor_zenith_angle"),
    "relative_azimuth_angle": _Variable("relative azimuth, 180 in the backscatter plane", (), units.DEGREES),
    "wavelength": _Variable("wavelength in vacuum", ("channel",), units.NANOMETRES, "radiation_wavelength"),
    "slit_width": _Variable("w of the slit function exp(-|dl / w|^k)", ("band",), units.NANOMETRES),
    "slit_shape": _Variable("k of the slit function exp(-|dl / w|^k)", ("band",), units.FRACTION),
    "slit_asymmetry": _Variable("added to w above the centre, and taken from it below", ("band",), units.NANOMETRES),
    "normalized_radiance": _Variable("radiance over irradiance", ("channel",), units.PER_STERADIAN),
    "normalized_radiance_error": _Variable("one-sigma error of normalized_radiance", ("channel",), units.PER_STERADIAN),
    "common_mode": _Variable("relative residual whose amplitude is fitted", ("channel",), units.FRACTION),
    "surface_pressure": _Variable("surface pressure", (), HECTOPASCALS, "surface_air_pressure"),
    "terrain_height": _Variable("height of the ground", (), units.METRES, "surface_altitude"),
    "tropopause_pressure": _Variable("tropopause pressure", (), HECTOPASCALS, "tropopause_air_pressure"),
    "cloud_pressure": _Variable("effective cloud pressure", (), HECTOPASCALS),
    "so2_pressure": _Variable("pressure of the sulfur dioxide", (), HECTOPASCALS),
    "surface_albedo": _Variable("Lambertian surface albedo", (), units.FRACTION),
    "cloud_fraction": _Variable("effective cloud fraction", (), units.FRACTION),
    "met_pressure": _Variable("pressure of met_temperature", ("met_level",), HECTOPASCALS),
    "met_temperature": _Variable("air temperature", ("met_level",), KELVIN),
    "pressure_levels": _Variable("pressure at the edges of the layers, top first", ("level",), HECTOPASCALS),
    "ozone_apriori": _Variable("a priori ozone in each layer, top first", ("layer",), units.DOBSON),
    "ozone_apriori_error": _Variable("one-sigma error of the a priori ozone", ("layer",), units.DOBSON),
    "ozone": _Variable("ozone in each layer, top first", ("layer",), units.DOBSON),
    "latitude_bounds": _Variable("latitude of each corner", ("corner",), units.NORTH, "latitude"),
    "longitude_bounds": _Variable("longitude of each corner", ("corner",), units.EAST, "longitude"),
    "row": _Variable("detector row, counted from 0 across the track"),
    "reason_flags": _Variable("why a pixel cannot be used, and warnings"),
}
REQUIRED = (*list(VARIABLES)[:9], "channel_band")
OWN_DIMS = {name: spec.dims for name, spec in VARIABLES.items()} | {"channel_band": ("channel",)}
_INNER_DIMS = {dimension for dims in OWN_DIMS.values() for dimension in dims}


def check_form(scenes: xr.Dataset, source: str, needs: Iterable[str] = ()) -> dict[str, int]:
    """The dimensions along which the pixels lie, slowest first; InputError unless these are scenes. Reads no data."""
    if not isinstance(scenes, xr.Dataset):
        raise InputError(f"{source}: expected an xarray.Dataset or a path, not {type(scenes).__name__}")
    version = scenes.attrs.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise InputError(f"{source}: its format version is {version}, and this release reads up to {FORMAT_VERSION}")
    needs = [*REQUIRED, *needs]
    if "met_pressure" in scenes or "met_temperature" in scenes:
        needs += ["met_pressure", "met_temperature"]
    if missing := [name for name in needs if name not in scenes.variables]:
        found = ", ".join(map(str, scenes.variables)) or "none"
        raise InputError(f"{source}: missing variable {', '.join(f'`{name}`' for name in missing)}; it has {found}")

    outer = {}
    for name, own in OWN_DIMS.items():
        if name in scenes.variables:
            dims = scenes.variables[name].dims
            if not set(own) <= set(dims) or len(set(dims)) < len(dims):
                raise InputError(f"{source}: `{name}` must have dimensions {('pixel', *own)}, not {dims}")
            outer[name] = [str(dimension) for dimension in dims if dimension not in _INNER_DIMS]
    widest = max(outer, key=lambda name: len(outer[name]))
    leading = {d: scenes.sizes[d] for dims in (outer[widest], *outer.values()) for d in dims}
    leading = dict(sorted(leading.items(), key=lambda item: (item[0] == SWATH[1]) - (item[0] == SWATH[0])))
    # Without a variable that spans them, two dimensions are more likely one under two names than a swath.
    stray = next((name for name, dims in outer.items() if not set(dims) <= set(outer[widest])), None)
    if stray or sum(size > 1 for size in leading.values()) > 2:
        culprits = " and ".join(f"`{name}` on {scenes[name].dims}" for name in filter(None, (widest, stray)))
        raise InputError(f"{source}: pixels must lie along one dimension or a swath's two, but it has {culprits}")

    for dimension, size in ({str(d): n for d, n in scenes.sizes.items()} | {"pixel": prod(leading.values())}).items():
        if dimension in SIZE_LIMITS and not 1 <= size <= SIZE_LIMITS[dimension]:
            raise InputError(
                f"{source}: dimension `{dimension}` is {size:,} long; it must be 1 to {SIZE_LIMITS[dimension]:,}"
            )
        if size != _FIXED_SIZES.get(dimension, size):
            raise InputError(f"{source}: dimension `{dimension}` must be {_FIXED_SIZES[dimension]} long, not {size}")
    return leading


def bundled(values: Mapping[str, np.ndarray], channel_band: np.ndarray) -> Bundle:
    """Standardised scenes from a reader's arrays (scanline, row, ...), which are in the right units already."""
    flat = {
        name: Array(("pixel", *VARIABLES[name].dims), array.reshape(-1, *array.shape[2:]))
        for name, array in values.items()
    }
    return Bundle(flat | {"channel_band": Array(("channel",), channel_band)})


def from_swath(values: Mapping[str, np.ndarray], channel_band: np.ndarray) -> xr.Dataset:
    """The same as a dataset."""
    return as_dataset(bundled(values, channel_band))


def flagged(scenes: Labelled, reasons: np.ndarray | int) -> Labelled:
    """With `reasons` added to the flags that they have, if any."""
    flags = scenes["reason_flags"].values if "reason_flags" in scenes else np.zeros(scenes.sizes["pixel"], "i4")
    return scenes.assign({"reason_flags": (("pixel",), (flags | reasons).astype("i4"))})


def values_of(name: str, given: xr.Variable, source: str) -> np.ndarray:
    """One of our variables as (pixel, its own dimension), in the units of docs/input.md. `pixel` may be 1 long."""
    what = f"{source}: `{name}`"
    if name == "time":
        values = as_datetime(given, source)
    elif given.dtype.kind in "STUMm":
        raise InputError(f"{what} must hold numbers, not {given.dtype}")
    elif known := name in VARIABLES and VARIABLES[name].units:
        values = units.quantity(given, known, what)
    else:
        values = units.numbers(given, what)
    dims = "pixel", *OWN_DIMS[name]
    spare = [dimension for dimension in given.dims if dimension not in dims]
    values = values.transpose([given.dims.index(d) for d in (*spare, *dims) if d in given.dims])
    if spare:  # `where` spreads every variable over the dimensions of its condition
        axes = tuple(range(len(spare)))
        lowest, values = np.fmin.reduce(values, axes), np.fmax.reduce(values, axes)
        if np.any(lowest < values):
            raise InputError(f"{what} must have dimensions {dims}, but varies along `{spare[0]}`")
    return values if "pixel" in given.dims else values[None]


def standardise(scenes: xr.Dataset, source: str) -> xr.Dataset:
    """Scenes on `pixel`, with that first and in the units of docs/input.md. Other variables pass through."""
    band = scenes["channel_band"].values
    if not np.isin(band, range(scenes.sizes["band"])).all():
        raise InputError(f"{source}: `channel_band` must hold indices into `band`, 0 to {scenes.sizes['band'] - 1}")
    standard = {
        name: xr.Variable(other.dims, other.values, other.attrs).transpose("pixel", ..., missing_dims="ignore")
        for name, other in scenes.variables.items()
        if name not in VARIABLES
    }
    standard["channel_band"] = xr.Variable("channel", band.astype("i1"))
    for name, spec in VARIABLES.items():
        if name not in scenes.variables:
            continue
        given = scenes.variables[name]
        if name == _ERROR and units.units_of(given).lower() in units.PERCENT and "normalized_radiance" in standard:
            percent = xr.Variable(given.dims, units.numbers(given, f"{source}: `{name}`"))
            values = values_of(name, percent, source) / 100 * np.abs(standard["normalized_radiance"].values)
        else:
            values = values_of(name, given, source)
        if name in ("row", "reason_flags"):
            values = np.nan_to_num(values, nan=-1 if name == "row" else 0).astype("i4")
        if len(values) != scenes.sizes["pixel"]:
            values = np.broadcast_to(values, (scenes.sizes["pixel"], *values.shape[1:]))
        standard[name] = xr.Variable(("pixel", *spec.dims), values, _attributes(name))
    return xr.Dataset(standard, attrs=scenes.attrs)


def _attributes(name: str) -> dict[str, object]:
    if name == "channel_band":
        return {"long_name": "index of each channel's band", "units": "1"}
    spec = VARIABLES[name]
    attrs = {"long_name": spec.long_name, "standard_name": spec.standard_name, "units": next(iter(spec.units or "1"))}
    special: dict[str, Mapping[str, object]] = {
        "time": {"units": "", "units_metadata": "leap_seconds: none"},  # its units are chosen as it is written
        "met_temperature": {"units_metadata": "temperature: on_scale"},
        "reason_flags": flag_attrs(),
    }
    return {key: value for key, value in {**attrs, **special.get(name, {})}.items() if str(value)}


def describe(scenes: xr.Dataset) -> xr.Dataset:
    """Standardised scenes with the attributes that CF asks for."""
    described = scenes.copy()
    for name in OWN_DIMS.keys() & described.variables.keys():
        described.variables[name].attrs = _attributes(name)
    if scenes.encoding.get("swath"):
        for key, variable in described.variables.items():
            if "pixel" in variable.dims and key not in _COORDINATES.split():
                variable.attrs = variable.attrs | {"coordinates": _COORDINATES}
    about = {"Conventions": "CF-1.11", "format_version": FORMAT_VERSION}
    return described.assign_attrs(about, title=scenes.attrs.get("title", "Scenes with ultraviolet spectra"))


def ascending(scenes: xr.Dataset) -> xr.Dataset:
    """Standardised scenes with each band that runs from long wavelengths to short ones turned round, pixel by pixel."""
    wavelength, band = scenes["wavelength"].values, scenes["channel_band"].values
    for number in np.unique(band):
        own = np.flatnonzero(band == number)
        steps = np.diff(wavelength[:, own[:: own.size // 16 + 1]])
        if (falling := np.flatnonzero((steps < 0).sum(axis=1) > (steps > 0).sum(axis=1))[:, None]).size:
            spectra = {name: v.copy() for name, v in scenes.variables.items() if v.dims == ("pixel", "channel")}
            for spectrum in spectra.values():
                spectrum.values[falling, own] = spectrum.values[falling, own[::-1]]
            scenes = scenes.assign(spectra)
    return scenes
