"""The 25 pressure levels of the retrieval (Bak et al. 2024, section 2.3)."""

import numpy as np
from numpy.typing import NDArray

from gpuprof_kernels.constants import KM_PER_KELVIN, LAYERS, STANDARD_HPA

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


def thermal_tropopause_hpa(pressure_hpa: NDArray, temperature_k: NDArray) -> NDArray:
    """The WMO (1957) tropopause of profiles (pixel, level), top first, kept within 70 to 500 hPa.

    It is the lowest place where the lapse rate falls to 2 K/km and averages less than that for 2 km.
    """
    ln_p, kelvin = np.log(pressure_hpa[:, ::-1]), temperature_k[:, ::-1]
    middle = (ln_p[:, 1:] + ln_p[:, :-1]) / 2
    thickness = np.maximum(-KM_PER_KELVIN * (kelvin[:, 1:] + kelvin[:, :-1]) / 2 * np.diff(ln_p), 1e-6)
    km = np.pad(np.cumsum(thickness, axis=1), ((0, 0), (1, 0)))
    lapse = -np.diff(kelvin) / thickness
    stable = (lapse < 2) & (middle < np.log(500))
    for span in range(2, km.shape[1]):
        rise = km[:, span:] - km[:, :-span]
        stable[:, : 1 - span] &= (rise > 2) | (kelvin[:, :-span] - kelvin[:, span:] < 2 * rise)
        if rise.min() > 2:
            break
    pixels, upper = np.arange(len(km)), np.argmax(stable, axis=1)
    lower = np.maximum(upper - 1, 0)
    drop = np.maximum(lapse[pixels, lower] - lapse[pixels, upper], 1e-6)
    crossing = np.clip((lapse[pixels, lower] - 2) / drop, 0, 1)
    found = np.exp(middle[pixels, lower] + crossing * (middle[pixels, upper] - middle[pixels, lower]))
    return np.clip(np.where(stable.any(axis=1), found, np.nan), 70, 500)
