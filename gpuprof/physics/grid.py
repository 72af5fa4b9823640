"""The 25 pressure levels of the retrieval (Bak et al. 2024, section 2.3)."""

import numpy as np
from numpy.typing import NDArray

from gpuprof_kernels.constants import LAYERS, STANDARD_HPA

STANDARD_LEVELS_HPA = np.append(0.0, STANDARD_HPA * 2.0 ** (-np.arange(LAYERS)[::-1] / 2))


def nearest_level(levels_hpa: NDArray, pressure_hpa: NDArray) -> NDArray:
    """Index of the level closest in ln p, for each pixel."""
    return 1 + np.argmin(np.abs(np.log(levels_hpa[..., 1:] / pressure_hpa[:, None])), axis=-1)


def pressure_levels(surface_hpa: NDArray, tropopause_hpa: NDArray) -> NDArray:
    """Levels (pixel, 25) in hPa, top first.

    The tropopause replaces the level closest to it and the surface the last; those between are
    equally spaced in ln p. Every pixel thus keeps 24 layers, also over mountains.
    """
    tropopause = np.minimum(nearest_level(STANDARD_LEVELS_HPA, tropopause_hpa), LAYERS - 1)[:, None]
    fraction = (np.arange(LAYERS + 1) - tropopause) / (LAYERS - tropopause)
    troposphere = tropopause_hpa[:, None] * np.exp(np.log(surface_hpa / tropopause_hpa)[:, None] * fraction)
    levels = np.where(fraction < 0, STANDARD_LEVELS_HPA, troposphere)
    levels[:, -1] = surface_hpa
    return levels
