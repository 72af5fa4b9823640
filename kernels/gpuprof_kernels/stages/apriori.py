"""A pixel's levels, temperatures and a priori, from a zonal climatology where its scene brings none."""

import numpy as np

from gpuprof_kernels.constants import STANDARD_HPA
from gpuprof_kernels.primitives import (
    HALF,
    ONE,
    ZERO,
    Field1,
    Field2,
    Index2,
    Real,
    Table1,
    Table2,
    absolute,
    exp,
    f32,
    log,
    maximum,
    minimum,
    pick,
    sqrt,
    where,
)
from gpuprof_kernels.profile.intake import (
    BOTTOM_HPA,
    COLUMN_POINTS,
    CORNER_ROW,
    CORNER_WEIGHT,
    CORNERS,
    HAS_ERROR,
    HAS_LEVELS,
    HAS_OZONE,
    MEAN,
    TOP_HPA,
    TROPOPAUSE_HPA,
    USUAL_TROPOPAUSE_HPA,
    VORTEX,
)
from gpuprof_kernels.profile.layout import (
    BARED,
    CLOUD_ERROR_DU,
    CLOUD_HPA,
    COST,
    FIRST_SLOT,
    GROUND_HPA,
    LAYERS,
    OFFSET,
    STRATOSPHERE_LAYERS,
)
from gpuprof_kernels.stages.estimation import NO_COST, element, slot_count

STANDARD_LEVELS_HPA = np.append(0.0, STANDARD_HPA * 2.0 ** (-np.arange(LAYERS)[::-1] / 2))  # Bak et al. 2024, 2.3
_STANDARD = STANDARD_LEVELS_HPA.astype("f4")
_LN_TOP, _POINTS_PER_LN = f32(np.log(TOP_HPA)), f32((COLUMN_POINTS - 1) / np.log(BOTTOM_HPA / TOP_HPA))
_SHIFT_REACH = f32(1.2)  # in ln p, about 8 km: how far from the tropopause its movement is felt
_MAX_SHIFT = f32(0.7)

# Relative one-sigma departure from a monthly zonal mean, by hPa. Below 10 hPa it follows the rms departure of real
# ozonesondes from LLM, at stations of even and of uneven quality. Planetary waves and the quasi-biennial oscillation
# reach well above the sondes, so it falls only slowly, to a least value where chemistry holds ozone near equilibrium.
_BACKGROUND = {0.2: 0.16, 0.7: 0.10, 2: 0.09, 5: 0.10, 16: 0.145, 32: 0.125, 63: 0.15, 130: 0.25, 1000: 0.27}
_POLAR_SPRING = {8: 0.0, 16: 0.22, 22: 0.33, 45: 0.42, 63: 0.6, 90: 0.72, 127: 0.55, 179: 0.0}
_AT_TROPOPAUSE, _TROPOPAUSE_REACH = f32(0.40), f32(0.6)
_BACKGROUND_CURVE, _SPRING_CURVE = (
    np.array([np.log(list(curve)), list(curve.values())], "f4") for curve in (_BACKGROUND, _POLAR_SPRING)
)


def blend_temperature(
    level: int, p: int, usual_ln_hpa: Table1, usual_kelvin: Table2, place: Field1, met: Field2
) -> None:
    kelvin = ZERO
    for corner in range(CORNERS):
        kelvin += place[CORNER_WEIGHT + corner, p] * pick(usual_kelvin, place[CORNER_ROW + corner, p], level)
    met[0, level, p], met[1, level, p] = usual_ln_hpa[level], kelvin


def lay_levels(item: int, p: int, place: Field1, given_levels: Field1, scene: Field1, levels: Field1) -> None:
    """The tropopause replaces the standard level closest to it in ln p, and the surface the last. Those between are
    equally spaced in ln p, so every pixel keeps 24 layers, also over mountains.
    """
    tropopause, surface, nearest = place[TROPOPAUSE_HPA, p], scene[GROUND_HPA, p], ONE
    for k in range(1, LAYERS - 1):
        nearest += where(_STANDARD[k] * _STANDARD[k + 1] < tropopause * tropopause, ONE, ZERO)
    step = log(surface / tropopause) / (f32(LAYERS) - nearest)
    for k in range(LAYERS + 1):
        below = where(f32(k) > nearest, tropopause * exp((f32(k) - nearest) * step), tropopause)
        own = surface if k == LAYERS else where(f32(k) < nearest, _STANDARD[k], below)
        levels[k, p] = where(place[HAS_LEVELS, p] > ZERO, given_levels[k, p], own)
    scene[STRATOSPHERE_LAYERS, p] = ONE
    for k in range(1, LAYERS):
        scene[STRATOSPHERE_LAYERS, p] += where(levels[k, p] * levels[k + 1, p] < tropopause * tropopause, ONE, ZERO)


def _ozone_above(p: int, usual_ozone: Table2, place: Field1, ln_p: Real) -> Real:
    """`usual_ozone` holds, for each row and point, the column above, its rise to the next point, and the point."""
    position, above = (ln_p - _LN_TOP) * _POINTS_PER_LN, ZERO
    point = pick(usual_ozone, minimum(maximum(position, ZERO), f32(COLUMN_POINTS - 2)), 2)
    for corner in range(CORNERS):
        row = place[CORNER_ROW + corner, p] * f32(COLUMN_POINTS) + point
        above += place[CORNER_WEIGHT + corner, p] * (
            pick(usual_ozone, row, 0) + (position - point) * pick(usual_ozone, row, 1)
        )
    return maximum(above, ZERO)


def _along(curve: Table2, x: Real) -> Real:
    """Linear between the points of `curve` (2, point), and constant beyond them."""
    y = curve[1, 0] + ZERO * x
    for k in range(curve.shape[1] - 1):
        slope = (curve[1, k + 1] - curve[1, k]) / (curve[0, k + 1] - curve[0, k])
        y += slope * (minimum(maximum(x, curve[0, k]), curve[0, k + 1]) - curve[0, k])
    return y


def find_apriori(
    item: int,
    p: int,
    usual_ozone: Table2,
    place: Field1,
    levels: Field1,
    given_ozone: Field1,
    given_error: Field1,
    apriori: Field1,
    apriori_error: Field1,
) -> None:
    """The zonal mean, its mixing ratios moved up or down so that its tropopause is the pixel's. This stands in for the
    tropopause-based climatology of Bak et al. (2013).

    Its error is a background, and in quadrature the variability of the tropopause and of the spring polar vortex.
    """
    ln_tropopause = log(place[TROPOPAUSE_HPA, p])
    shift = minimum(maximum(log(place[USUAL_TROPOPAUSE_HPA, p]) - ln_tropopause, -_MAX_SHIFT), _MAX_SHIFT)
    top, above_top = ZERO, ZERO
    for layer in range(LAYERS):
        ln_p = log(levels[layer + 1, p])
        moved = shift * maximum(ONE - absolute(ln_p - ln_tropopause) * (ONE / _SHIFT_REACH), ZERO)
        bottom, above = levels[layer + 1, p] * exp(moved), _ozone_above(p, usual_ozone, place, ln_p + moved)
        ozone = (above - above_top) / (bottom - top) * (levels[layer + 1, p] - levels[layer, p])
        apriori[layer, p] = where(place[HAS_OZONE, p] > ZERO, given_ozone[layer, p], ozone)
        top, above_top = bottom, above

        ln_p = log(HALF * (levels[layer, p] + levels[layer + 1, p]))
        distance = (ln_p - ln_tropopause) * (ONE / _TROPOPAUSE_REACH)
        background, tropopause = _along(_BACKGROUND_CURVE, ln_p), _AT_TROPOPAUSE * exp(-distance * distance)
        vortex = place[VORTEX, p] * _along(_SPRING_CURVE, ln_p)
        error = apriori[layer, p] * sqrt(background * background + tropopause * tropopause + vortex * vortex)
        apriori_error[layer, p] = where(place[HAS_ERROR, p] > ZERO, given_error[layer, p], error)


def start_state(
    item: int,
    p: int,
    windows: Index2,
    levels: Field1,
    apriori: Field1,
    apriori_error: Field1,
    census: Field2,
    scene: Field1,
    prior: Field1,
    prior_error: Field1,
    state: Field1,
    progress: Field1,
) -> None:
    """The errors come in as factors: on the layers' own, on the cloud's ln p, and on a window's mean radiance."""
    du_per_hpa = ZERO
    for layer in range(LAYERS):
        prior[layer, p] = apriori[layer, p]
        prior_error[layer, p] *= apriori_error[layer, p]
        own = apriori[layer, p] / (levels[layer + 1, p] - levels[layer, p])
        du_per_hpa = where(levels[layer, p] < scene[CLOUD_HPA, p], own, du_per_hpa)
    scene[CLOUD_ERROR_DU, p] *= du_per_hpa * scene[CLOUD_HPA, p]
    prior_error[BARED, p] *= du_per_hpa * scene[CLOUD_HPA, p]
    for window in range(windows.shape[0]):
        prior_error[element(window, FIRST_SLOT + OFFSET, slot_count(state, windows)), p] *= census[window, MEAN, p]
    for i in range(state.shape[0]):
        state[i, p] = prior[i, p]
    progress[COST, p] = NO_COST
