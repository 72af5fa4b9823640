"""The columns' errors from what the forward model takes on trust (Rodgers 2000, section 3.2)."""

from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.primitives import (
    ONE,
    TWO,
    ZERO,
    Field1,
    Field2,
    Index2,
    Table1,
    Wide2,
    absolute,
    exp,
    f32,
    maximum,
    narrow,
    scratch,
    sqrt,
    where,
    wide,
)
from gpuprof_kernels.profile.layout import (
    BARED,
    CALIBRATION_ERROR,
    CALIBRATION_NM,
    CHANNEL_START,
    CHANNEL_STOP,
    CLOUD_ERROR_DU,
    ELEMENT,
    FIRST_SLOT,
    FROM_CALIBRATION,
    FROM_CLOUD,
    FROM_TEMPERATURE,
    MAX_STATE,
    STRATOSPHERE,
    STRATOSPHERE_LAYERS,
    TEMPERATURE,
    TEMPERATURE_ERROR_K,
    TOTAL,
    TROPOSPHERE,
)
from gpuprof_kernels.stages.estimation import element, slot_count

_COLUMNS = 3
_BY_TEMPERATURE, _BY_HIDDEN, _VARIANCE, _NEAR, _FAR = range(5)  # the last: earlier gains by exp(-d), d exp(-d)
_SUMS = 5


def propagate_errors(
    item: int,
    p: int,
    controls: Table1,
    windows: Index2,
    unknowns: Index2,
    scene: Field1,
    wavelength: Field1,
    prior_error: Field1,
    covariance: Wide2,
    used_weight: Field1,
    jacobian: Field2,
    budget: Field2,  # (column, 3) DU
) -> None:
    """Each error's spectrum, times each column's gain.

    A cloud that is higher than assumed hides the ozone in between; its other effects are smooth, and the albedo takes
    them up. Errors of calibration are correlated as (1 + d) exp(-d), d being the distance in CALIBRATION_NM, and each
    window has its own.
    """
    with_column, slots = scratch((MAX_STATE, 2), f32), slot_count(prior_error, windows)
    for i in range(prior_error.shape[0]):
        with_column[i, 0] = with_column[i, 1] = ZERO
    for i in range(unknowns.shape[0]):
        above, below, own = wide(ZERO), wide(ZERO), unknowns[i, ELEMENT]
        for layer in range(LAYERS):
            term, high = covariance[i, layer, p] * prior_error[layer, p], f32(layer) < scene[STRATOSPHERE_LAYERS, p]
            above, below = above + where(high, term, wide(ZERO)), below + where(high, wide(ZERO), term)
        with_column[own, 0] = narrow(above) * prior_error[own, p]
        with_column[own, 1] = narrow(below) * prior_error[own, p]

    gains, sums = scratch(_COLUMNS, f32), scratch((_COLUMNS, _SUMS), f32)
    for column in range(_COLUMNS):
        sums[column, _BY_TEMPERATURE] = sums[column, _BY_HIDDEN] = sums[column, _VARIANCE] = ZERO
    for window in range(windows.shape[0]):
        previous = ZERO
        for column in range(_COLUMNS):
            sums[column, _NEAR] = sums[column, _FAR] = ZERO
        for channel in range(windows[window, CHANNEL_START], windows[window, CHANNEL_STOP]):
            upper, lower = ZERO, ZERO
            for k in range(FIRST_SLOT + slots):
                upper += with_column[element(window, k, slots), 0] * jacobian[channel, k, p]
                lower += with_column[element(window, k, slots), 1] * jacobian[channel, k, p]
            gains[TOTAL], gains[STRATOSPHERE], gains[TROPOSPHERE] = upper + lower, upper, lower

            here = where(used_weight[channel, p] > ZERO, wavelength[channel, p], previous)
            distance, previous = absolute(here - previous) / controls[CALIBRATION_NM], here
            decay = where(distance > ZERO, exp(-distance), ONE)
            for column in range(_COLUMNS):
                sums[column, _BY_TEMPERATURE] += gains[column] * jacobian[channel, TEMPERATURE, p]
                sums[column, _BY_HIDDEN] += gains[column] * jacobian[channel, BARED, p]
                gain, near = gains[column] * used_weight[channel, p], sums[column, _NEAR] * decay
                far = sums[column, _FAR] * decay + near * distance
                sums[column, _VARIANCE] += gain * (gain + TWO * (near + far))
                sums[column, _NEAR], sums[column, _FAR] = near + gain, far
    for column in range(_COLUMNS):
        budget[column, FROM_TEMPERATURE, p] = absolute(sums[column, _BY_TEMPERATURE]) * controls[TEMPERATURE_ERROR_K]
        budget[column, FROM_CLOUD, p] = absolute(sums[column, _BY_HIDDEN]) * scene[CLOUD_ERROR_DU, p]
        budget[column, FROM_CALIBRATION, p] = sqrt(maximum(sums[column, _VARIANCE], ZERO)) * scene[CALIBRATION_ERROR, p]
