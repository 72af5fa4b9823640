"""Errors, averaging kernel and residuals at the solution (Bak et al. 2024, equations 3 to 7)."""

from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.primitives import (
    HALF,
    ONE,
    TINY,
    TWO,
    ZERO,
    Field1,
    Field2,
    Index2,
    Real,
    Scratch,
    Wide2,
    exp,
    f32,
    f64,
    maximum,
    narrow,
    scratch,
    sqrt,
    where,
    wide,
)
from gpuprof_kernels.profile.layout import (
    CHANNEL_START,
    CHANNEL_STOP,
    DISTANCE,
    ELEMENT,
    FIRST_ELEMENT,
    FIRST_SLOT,
    FREEDOM,
    MAX_STATE,
    PERCENT,
    RMSE,
    SHANNON,
    SPIKES,
    STRATOSPHERE,
    STRATOSPHERE_LAYERS,
    TOTAL,
    TROPOSPHERE,
)
from gpuprof_kernels.stages.algebra import COLUMNS, ROWS, factorise, invert, ln_determinant, multiply
from gpuprof_kernels.stages.estimation import element, slot_count


def _fill_kernel(p: int, covariance: Wide2, precision: Wide2, size: int, whole: Wide2) -> None:
    """I - S P for all the unknowns. Beyond the ozone, P is the identity."""
    sums = scratch((ROWS, COLUMNS), f64)
    for top in range(0, size, ROWS):
        for first in range(0, LAYERS, COLUMNS):
            multiply(p, covariance, (top, size), precision, (first, LAYERS), 0, LAYERS, sums)
            for r in range(ROWS):
                for c in range(COLUMNS):
                    whole[min(top + r, size - 1), min(first + c, LAYERS - 1), p] = -sums[r, c]
    for i in range(size):
        for j in range(LAYERS, size):
            whole[i, j, p] = -covariance[i, j, p]
        whole[i, i, p] += ONE


def _add_to_columns(variances: Scratch, kind: int, covariance: Real, i: int, j: int, low: Scratch) -> None:
    """Count the covariance of layers j <= i towards the columns that hold both; `low` is 1 in the troposphere."""
    share = covariance if i == j else TWO * covariance
    variances[TOTAL, kind] += share
    variances[STRATOSPHERE, kind] += share * (ONE - low[i])
    variances[TROPOSPHERE, kind] += share * low[j]


def _describe_errors(
    p: int,
    unknowns: Index2,
    scene: Field1,
    prior_error: Field1,
    covariance: Wide2,
    whole: Wide2,
    errors: Field2,
    noise_correlation: Field1,
) -> None:
    size, low, variances = unknowns.shape[0], scratch(LAYERS, f32), scratch((FIRST_ELEMENT, 2), f32)
    for row in range(errors.shape[0]):
        errors[row, 0, p] = errors[row, 1, p] = ZERO
    for i in range(size):
        noise, own = wide(ZERO), unknowns[i, ELEMENT]
        for k in range(size):
            noise += whole[i, k, p] * covariance[i, k, p]
        errors[FIRST_ELEMENT + own, 0, p] = sqrt(maximum(narrow(noise), ZERO)) * prior_error[own, p]
        errors[FIRST_ELEMENT + own, 1, p] = sqrt(narrow(covariance[i, i, p])) * prior_error[own, p]

    for column in range(FIRST_ELEMENT):
        variances[column, 0] = variances[column, 1] = ZERO
    for i in range(LAYERS):
        low[i] = where(f32(i) < scene[STRATOSPHERE_LAYERS, p], ZERO, ONE)
    sums = scratch((ROWS, COLUMNS), f64)
    for top in range(0, LAYERS, ROWS):
        for first in range(0, min(top + ROWS, LAYERS), COLUMNS):
            multiply(p, whole, (top, LAYERS), covariance, (first, LAYERS), 0, size, sums)
            for r in range(ROWS):
                for c in range(COLUMNS):
                    i, j = top + r, first + c
                    if j <= i < LAYERS:
                        scale = prior_error[i, p] * prior_error[j, p]
                        _add_to_columns(variances, 0, narrow(sums[r, c]) * scale, i, j, low)
                        _add_to_columns(variances, 1, narrow(covariance[i, j, p]) * scale, i, j, low)
                        if j < i:
                            both = maximum(errors[FIRST_ELEMENT + i, 0, p] * errors[FIRST_ELEMENT + j, 0, p], TINY)
                            noise_correlation[i * (i - 1) // 2 + j, p] = narrow(sums[r, c]) * scale / both
    for column in range(FIRST_ELEMENT):
        for kind in range(2):
            errors[column, kind, p] = sqrt(maximum(variances[column, kind], ZERO))


def characterise(
    item: int,
    p: int,
    unknowns: Index2,
    scene: Field1,
    prior: Field1,
    prior_error: Field1,
    solution: Field1,
    precision: Wide2,
    matrix: Wide2,  # comes with the last step's factor, and is then used for room
    covariance: Wide2,  # of the unknowns
    errors: Field2,  # (FIRST_ELEMENT + state, 2)
    kernel: Field2,  # (retrieved layer, true layer)
    noise_correlation: Field1,  # below the diagonal, row by row
    information: Field1,
) -> None:
    """With S the solution covariance and P the inverse a priori one: A = I - S P, and the noise is A S."""
    invert(p, matrix, unknowns.shape[0], covariance)
    _fill_kernel(p, covariance, precision, unknowns.shape[0], matrix)
    _describe_errors(p, unknowns, scene, prior_error, covariance, matrix, errors, noise_correlation)

    per_error, departure = scratch(LAYERS, f32), scratch(LAYERS, f64)
    for i in range(LAYERS):  # a layer that is held fixed has no column in the kernel
        per_error[i] = where(prior_error[i, p] > ZERO, ONE / maximum(prior_error[i, p], TINY), ZERO)
        departure[i] = (solution[i, p] - prior[i, p]) * per_error[i]
    freedom, distance = wide(ZERO), wide(ZERO)
    for i in range(LAYERS):
        pull = wide(ZERO)
        for j in range(LAYERS):
            kernel[i, j, p] = narrow(matrix[i, j, p]) * prior_error[i, p] * per_error[j]
            pull += precision[i, j, p] * departure[j]
        freedom, distance = freedom + matrix[i, i, p], distance + pull * departure[i]
        for j in range(i + 1):
            matrix[i, j, p] = covariance[i, j, p]
    factorise(p, matrix, LAYERS, LAYERS)
    information[FREEDOM, p], information[DISTANCE, p] = freedom, distance
    information[SHANNON, p] -= HALF * ln_determinant(p, matrix, LAYERS)


def measure_fit(
    window: int,
    p: int,
    windows: Index2,
    weight: Field1,
    used_weight: Field1,
    state: Field1,
    solution: Field1,
    jacobian: Field2,
    residual: Field1,  # ln(measured / simulated) at the solution
    fit: Field2,  # (window, 3)
) -> None:
    slots = slot_count(state, windows)
    step = scratch(MAX_STATE, f32)
    for column in range(FIRST_SLOT + slots):
        step[column] = solution[element(window, column, slots), p] - state[element(window, column, slots), p]
    count, offered, relative, weighted = ZERO, ZERO, ZERO, ZERO
    for channel in range(windows[window, CHANNEL_START], windows[window, CHANNEL_STOP]):
        used, left = used_weight[channel, p] > ZERO, jacobian[channel, jacobian.shape[1] - 1, p]
        for column in range(FIRST_SLOT + slots):
            left -= step[column] * jacobian[channel, column, p]
        residual[channel, p] = where(used, left / maximum(used_weight[channel, p], TINY), ZERO)
        miss = ONE - exp(-residual[channel, p])
        count, offered = count + where(used, ONE, ZERO), offered + where(weight[channel, p] > ZERO, ONE, ZERO)
        relative += miss * miss
        weighted += miss * miss * used_weight[channel, p] * used_weight[channel, p]
    fit[window, PERCENT, p] = f32(100) * sqrt(relative / count)
    fit[window, RMSE, p] = sqrt(weighted / count)
    fit[window, SPIKES, p] = offered - count
