"""Total ozone for a block of scenes: observe, adjust, invert, flag and label."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.flags import FATAL, Reason
from gpuprof.core.settings import Forward, Settings
from gpuprof.forward import packing
from gpuprof.reference import terrain
from gpuprof.retrieval.level2 import ground, profiles, quality, schema
from gpuprof.retrieval.total_ozone import adjustments, inversion, observations
from gpuprof.retrieval.total_ozone.schema import VARIABLES, Condition
from gpuprof.retrieval.total_ozone.standard_profiles import UMKEHR_HPA
from gpuprof_kernels.job import Backend
from gpuprof_kernels.total_ozone import layout

_CONVERGED_DU = 0.1
_GLINT_CLOUD_FRACTION = 0.5  # a pixel brighter than this is cloud, whatever the angles
_ABSORBING_INDEX = 1.5
_LONGEST_SLANT_DU = 6000.0  # on longer paths cloud and ozone are confused, and errors can pass 10 %
_POOR_RESIDUAL = 5.0  # in N, or 12 %
_SO2_PEAKS, _SO2_TROUGH = [layout.CHANNELS_NM.index(nm) for nm in (310.8, 313.2)], layout.CHANNELS_NM.index(311.9)
_SO2_RESIDUAL = 1.0  # in N; some 5 DU aloft, which the column takes for 13 DU of ozone


def tailor(settings: Settings) -> Settings:
    """The profile's presets do not apply, nor its soft calibration, which stops short of 331 nm."""
    if settings.total_ozone.adjustments is not None:  # so that a bad file stops the run at once
        adjustments.load(settings.total_ozone.adjustments, settings.total_ozone.band)
    calibration = settings.calibration
    if calibration.folder is not None:
        calibration = replace(calibration, skip=tuple(dict.fromkeys([*calibration.skip, "soft", "common_mode"])))
    return replace(settings, preset="standard", forward=Forward(ring=settings.forward.ring), calibration=calibration)


def is_calibrated(settings: Settings, attrs: Mapping[str, object]) -> bool:
    return settings.total_ozone.adjustments is not None


def ranges_nm(settings: Settings) -> list[tuple[float, float]]:
    return [(low, high) for low, high in observations.ranges_nm(settings.total_ozone.band == "broad").tolist()]


def _conditions(values: dict[str, NDArray], water: NDArray) -> NDArray:
    snow = values["surface_albedo"] >= layout.SNOW_ALBEDO
    glint = water & ~snow & ground.faces_the_sun(values)
    found = {
        Condition.SUN_GLINT: glint & (values["cloud_fraction"] < _GLINT_CLOUD_FRACTION),
        Condition.ABSORBING_AEROSOL: values["aerosol_index"] > _ABSORBING_INDEX,
        Condition.LONG_PATH: values["slant_ozone_column"] > layout.LONG_PATH_DU,
        Condition.SNOW_OR_ICE: snow,
        Condition.WATER: water,
        Condition.CHANNEL_MISSING: np.isnan(values["n_value"]).any(axis=1),
    }
    return np.sum([where * int(bit) for bit, where in found.items()], axis=0)


def _warnings(values: dict[str, NDArray], converged: NDArray, flags: NDArray) -> NDArray:
    residual, index = values["residual"], values["aerosol_index"]
    glint, cloud = values["condition_flags"] & Condition.SUN_GLINT > 0, values["cloud_fraction"]
    # SO2 absorbs twice as much at its bands' peaks as between them. A wavelength error would raise only one of the two.
    banded = residual[:, _SO2_PEAKS].min(axis=1) - residual[:, _SO2_TROUGH]
    tests = {
        Reason.NOT_CONVERGED: ~converged,
        Reason.POOR_FIT: (np.abs(residual[:, : layout.REFLECTIVITY_CHANNEL]) > _POOR_RESIDUAL).any(axis=1),
        Reason.OZONE_OUTSIDE_TABLE: values["slant_ozone_column"] > _LONGEST_SLANT_DU,
        Reason.HEAVY_AEROSOL: quality.heavy_aerosol(index) & ~glint,
        Reason.HEAVY_SO2: banded > _SO2_RESIDUAL,
        Reason.UNKNOWN_HEIGHT: (cloud > quality.UNKNOWN_CLOUD) & (flags & Reason.CLOUD_PRESSURE_ASSUMED > 0),
        Reason.PARTIAL_SPECTRUM: np.isnan(index),
    }
    return packing.ozone_flags(values["total_ozone_column"], values["total_ozone_column"]) | quality.raised(tests)


def _adjustment(scenes: xr.Dataset, pixels: NDArray, settings: Settings) -> tuple[NDArray, str]:
    if (path := settings.total_ozone.adjustments) is None:
        return np.zeros((pixels.size, layout.CHANNELS), "f4"), "none"
    table = adjustments.load(path, settings.total_ozone.band)
    if "row" not in scenes:
        raise InputError(f"has no `row`, which the adjustments of {path} need")
    return table.for_rows(scenes["row"].values[pixels]), f"{path.name} ({table.version})"


def _spread(values: NDArray, pixels: NDArray, count: int) -> NDArray:
    """`values` of the listed pixels in their places among `count`; the others are NaN, or 0 for integers."""
    full = np.full((count, *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0, values.dtype)
    full[pixels] = values
    return full


def retrieve_block(scenes: xr.Dataset, settings: Settings, backend: Backend) -> xr.Dataset:
    """Level 2 variables, on a `pixel` dimension, for standardised scenes."""
    seen, flags, stand_ins = observations.observe(scenes, settings, backend)
    pixels = np.flatnonzero(flags & FATAL == 0)
    values = {name: array[pixels] for name, array in seen.items()} if pixels.size < flags.size else dict(seen)
    adjustment, adjusted_by = _adjustment(scenes, pixels, settings)
    flags[pixels[np.isnan(adjustment[:, 0])]] |= Reason.UNCALIBRATED
    values["n_value_adjustment"] = np.nan_to_num(adjustment)
    values |= inversion.invert(
        values | {"n_value": values["n_value"] + values["n_value_adjustment"]}, settings, backend
    )

    sound = np.isfinite(values["total_ozone_column"]) & (values["total_ozone_column"] > 0)
    if not sound.all():
        flags[pixels[~sound]] |= Reason.SOLVE_FAILED
        pixels, values = pixels[sound], {name: array[sound] for name, array in values.items()}
    converged, status = values.pop("last_ozone_change") < _CONVERGED_DU, np.full(flags.size, -1)
    status[pixels] = converged
    water = terrain.load(settings.data.terrain).is_water(values["latitude"], scenes["longitude"].values[pixels])
    values["condition_flags"] = _conditions(values, water)
    flags[pixels] |= _warnings(values, converged, flags[pixels])

    located = profiles.geolocation(scenes)
    values = {name: array for name, array in values.items() if name not in located}
    if pixels.size < flags.size:
        values = {name: _spread(array, pixels, flags.size) for name, array in values.items()}
    values = located | values | {"exit_status": status, "reason_flags": flags, "qa_value": quality.qa_value(flags)}
    values |= {"channel_wavelength": np.array(layout.CHANNELS_NM), "layer_bottom_pressure": UMKEHR_HPA[1:]}
    attrs = packing.provenance(settings, stand_ins, backend.name) | {"n_value_adjustments": adjusted_by}
    return schema.build(values, "Total ozone and aerosol index", VARIABLES).assign_attrs(attrs)
