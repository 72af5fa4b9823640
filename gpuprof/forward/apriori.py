"""The a priori ozone profile and its error, where a scene brings none."""

import numpy as np
from numpy.typing import NDArray

from gpuprof.reference.climatology import Climatology

_SHIFT_REACH = 1.2  # in ln p, about 8 km: how far from the tropopause its movement is felt
_MAX_SHIFT = 0.7

# Relative one-sigma departure from the climatology. Below 16 hPa it follows the rms departure of real
# ozonesondes from LLM; above, the values that SAO's retrieval uses.
_BACKGROUND = {
    0.2: 0.16,
    0.7: 0.09,
    2.0: 0.06,
    5.0: 0.05,
    16.0: 0.09,
    32.0: 0.10,
    63.0: 0.15,
    130.0: 0.25,
    1000.0: 0.27,
}
_AT_TROPOPAUSE = 0.40
_POLAR_SPRING = {8.0: 0.0, 16.0: 0.22, 22.0: 0.33, 45.0: 0.42, 63.0: 0.6, 90.0: 0.72, 127.0: 0.55, 179.0: 0.0}
_ARCTIC_SHARE = 0.4


def ozone_du(
    normals: Climatology, month: NDArray, latitude_deg: NDArray, levels_hpa: NDArray, tropopause_hpa: NDArray
) -> NDArray:
    """The zonal mean, its mixing ratios moved up or down so that its tropopause is the pixel's.

    This stands in for the tropopause-based climatology of Bak et al. (2013).
    """
    shift = np.clip(np.log(normals.tropopause_hpa(month, latitude_deg) / tropopause_hpa), -_MAX_SHIFT, _MAX_SHIFT)
    distance = np.abs(np.log(np.maximum(levels_hpa, 1e-9) / tropopause_hpa[:, None]))
    moved = levels_hpa * np.exp(shift[:, None] * np.maximum(1 - distance / _SHIFT_REACH, 0))
    return np.diff(normals.ozone_above_du(month, latitude_deg, moved)) / np.diff(moved) * np.diff(levels_hpa)


def _by_pressure(values: dict[float, float], ln_p: NDArray) -> NDArray:
    return np.interp(ln_p, np.log(list(values)), list(values.values()))


def relative_error(month: NDArray, latitude_deg: NDArray, levels_hpa: NDArray, tropopause_hpa: NDArray) -> NDArray:
    """A background, and in quadrature the variability of the tropopause and of the spring polar vortex."""
    ln_p = np.log((levels_hpa[:, 1:] + levels_hpa[:, :-1]) / 2)
    tropopause = _AT_TROPOPAUSE * np.exp(-(((ln_p - np.log(tropopause_hpa)[:, None]) / 0.6) ** 2))
    south = np.interp(month, [7, 8.3, 11, 12], [0, 1, 1, 0.3]) + np.interp(month, [0, 0.5], [0.3, 0])
    north = _ARCTIC_SHARE * np.interp(month, [0, 1, 3.5, 4.5], [0, 1, 1, 0])
    season = np.where(latitude_deg < 0, south, north) * np.interp(np.abs(latitude_deg), [48, 64], [0, 1])
    return np.sqrt(
        _by_pressure(_BACKGROUND, ln_p) ** 2
        + tropopause**2
        + (season[:, None] * _by_pressure(_POLAR_SPRING, ln_p)) ** 2
    )
