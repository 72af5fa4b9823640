"""From scenes to the kernels' arrays and back."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof.flags import Reason
from gpuprof.forward import column, sampling
from gpuprof.forward.atmosphere import Atmosphere, within
from gpuprof.reference import climatology, spectra, terrain
from gpuprof.settings import Settings
from gpuprof.table import format as table_format
from gpuprof.toml_settings import to_toml
from gpuprof_kernels import layout


def column_inputs(scenes: xr.Dataset, air: Atmosphere, pixels: NDArray) -> dict[str, NDArray]:
    """The kernels' `scene`, `met` and `levels` for `pixels`."""
    angles = (scenes[f"{name}_angle"].values[pixels] for name in ("solar_zenith", "viewing_zenith", "relative_azimuth"))
    solar, viewing, azimuth = (angle.astype(float) for angle in angles)
    scene = column.scene_rows(solar, viewing, azimuth, air.levels_hpa[pixels, -1], air.cloud_hpa[pixels])
    scene[:, layout.STRATOSPHERE_LAYERS] = air.tropopause_level[pixels]
    return {
        "scene": scene,
        "met": column.met_rows(air.met_hpa[pixels], air.met_k[pixels]),
        "levels": air.levels_hpa[pixels],
    }


def spread(values: NDArray, pixels: NDArray, count: int) -> NDArray:
    """`values` of the listed pixels in their places among `count`; the others are NaN, or 0 for integers."""
    full = np.empty((count, *values.shape[1:]), values.dtype)
    absent = np.ones(count, bool)
    absent[pixels] = False
    full[pixels], full[absent] = values, np.nan if values.dtype.kind == "f" else 0
    return full


def ozone_flags(ozone_du: NDArray) -> NDArray:
    total = ozone_du.sum(axis=1)
    outside = np.isfinite(total) & ~within(total, *table_format.LIMITS.total_ozone_du)
    return np.where(outside, Reason.OZONE_OUTSIDE_TABLE, 0) | np.where(
        (ozone_du < 0).any(axis=1), Reason.NEGATIVE_OZONE, 0
    )


def load_reference_data(settings: Settings) -> None:
    """Fill the caches, so that threads that compute never open a file."""
    data = settings.data
    sampling.for_settings(settings)
    climatology.load(data.climatology)
    terrain.load(data.terrain)
    table_format.load(data.correction_table)


def provenance(settings: Settings, stand_ins: dict[str, str], backend: str) -> dict[str, str]:
    """Attributes that record how a result was made."""
    data = settings.data
    return {
        "settings": to_toml(settings),
        "backend": backend,
        "ozone_cross_section": spectra.ozone_cross_section(data.ozone_cross_section).version,
        "solar_spectrum": spectra.solar_spectrum(data.solar_spectrum).version,
        "climatology": climatology.load(data.climatology).version,
        "correction_table": table_format.load(data.correction_table).version,
        "stand_ins": "; ".join(f"{name}: {text}" for name, text in stand_ins.items()) or "none",
    }
