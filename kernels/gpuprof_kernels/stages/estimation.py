"""One step of optimal estimation (Bak et al. 2024, equations 1 and 2).

The unknowns are departures from the a priori in units of its error, so an element whose error is
zero stays fixed. Only this module, `algebra`, `diagnostics` and `budget` compute in float64.
"""

from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.primitives import (
    HALF,
    ONE,
    TINY,
    ZERO,
    Field1,
    Field2,
    Field3,
    Index2,
    Real,
    Table1,
    Wide2,
    absolute,
    exp,
    f32,
    f64,
    log,
    maximum,
    minimum,
    scratch,
    sqrt,
    where,
    wide,
)
from gpuprof_kernels.profile import layout
from gpuprof_kernels.profile.layout import (
    ALBEDO,
    ALBEDO_SLOPE,
    CHANNEL_START,
    CHANNEL_STOP,
    CLOUD_FRACTION,
    COLUMN,
    CORRELATION_KM,
    COST,
    COST_TOLERANCE,
    ELEMENT,
    FIRST_SLOT,
    GROUND_HPA,
    ITERATIONS,
    LAYERED_SHARE,
    MAX_ITERATIONS,
    MAX_STATE,
    MIDDLE_KM,
    NEAR_MISFIT,
    NORMAL_COLUMNS,
    NORMAL_ROWS,
    OUTCOME,
    RUN_STOP,
    SHANNON,
    SO2,
    SO2_CONTRAST,
    SO2_ERROR_DU,
    SO2_HEIGHT,
    TEMPERATURE,
    WINDOW_START,
    WINDOW_STOP,
)
from gpuprof_kernels.stages.algebra import factorise, invert, ln_determinant

RUNNING, CONVERGED, CAPPED, FAILED = map(f32, (layout.RUNNING, layout.CONVERGED, layout.CAPPED, layout.FAILED))
_WAITING = f32(layout.WAITING)
NO_COST = f32("-inf")  # so that a first iteration cannot seem to have converged
_NUGGET = f32(1e-5)  # of uncorrelated variance, which makes the Gaussian correlation safely invertible
_TRANSPORT_KM, _CHEMISTRY_KM = f32(26), f32(38)  # below the first winds rule ozone, and above the second sunlight does
_HIGHEST_PLUME, _PLUME_STEP = f32(3), f32(3)  # ln hPa
_DAMPED_ITERATIONS = f32(6)
_LINEAR_MISFIT, _DAMPED_MISFIT = 3e4, 1e3  # chi-square up to which the model is linear, and to which a worse one is cut
_STRAIGHTNESS = 3e5  # the square of a fall in the cost over the next fall, roughly
_PLUME_DU = f32(0.4)
_GREATEST_FALL, _LEAST_OZONE = f32(0.3), f32(0.02)  # of a layer's last value, and of its a priori


def invert_prior(
    item: int, p: int, controls: Table1, layers: Field2, matrix: Wide2, precision: Wide2, information: Field1
) -> None:
    """The inverse of the ozone layers' a priori correlation, and its part of Shannon's information.

    That is exp(-(dz / length)^2), but for a share of the variance that is each layer's own: winds interleave thin
    sheets of air wherever ozone lives long enough to be carried.
    """
    smooth = scratch(LAYERS, f32)
    for i in range(LAYERS):
        carried = _clip((_CHEMISTRY_KM - layers[MIDDLE_KM, i, p]) * (ONE / (_CHEMISTRY_KM - _TRANSPORT_KM)), 0.0, 1.0)
        smooth[i] = sqrt(ONE - maximum(controls[LAYERED_SHARE] * carried, _NUGGET))
        for j in range(i):
            distance = (layers[MIDDLE_KM, i, p] - layers[MIDDLE_KM, j, p]) / controls[CORRELATION_KM]
            matrix[i, j, p] = wide(exp(-distance * distance)) * smooth[i] * smooth[j]
        matrix[i, i, p] = ONE
    factorise(p, matrix, LAYERS, LAYERS)
    information[SHANNON, p] = HALF * ln_determinant(p, matrix, LAYERS)
    invert(p, matrix, LAYERS, precision)


def sum_normal(
    item: int, p: int, windows: Index2, channels: Index2, normal_blocks: Index2, jacobian: Field2, normal: Field3
) -> None:
    """One block of K' K for one window; `normal_blocks` lists (window, first row, first column).

    Short runs of channels are summed apart, which cuts the rounding that the solve amplifies to a third.
    """
    window, row, column = normal_blocks[item, 0], normal_blocks[item, 1], normal_blocks[item, 2]
    total, run = scratch((NORMAL_ROWS, NORMAL_COLUMNS), f32), scratch((NORMAL_ROWS, NORMAL_COLUMNS), f32)
    for i in range(NORMAL_ROWS):
        for j in range(NORMAL_COLUMNS):
            total[i, j] = run[i, j] = ZERO
    first = windows[window, CHANNEL_START]
    while first < windows[window, CHANNEL_STOP]:
        for channel in range(first, channels[first, RUN_STOP]):
            for j in range(NORMAL_COLUMNS):
                for i in range(NORMAL_ROWS):
                    run[i, j] += jacobian[channel, row + i, p] * jacobian[channel, column + j, p]
        for i in range(NORMAL_ROWS):
            for j in range(NORMAL_COLUMNS):
                total[i, j], run[i, j] = total[i, j] + run[i, j], ZERO
        first = channels[first, RUN_STOP]
    for i in range(NORMAL_ROWS):
        for j in range(NORMAL_COLUMNS):
            normal[window, row + i, column + j, p] = total[i, j]


def slot_count(state: Field1, windows: Index2) -> int:
    return (state.shape[0] - FIRST_SLOT) // windows.shape[0]


def element(window: int, column: int, slots: int) -> int:
    """The place in the state of a column of a window's Jacobian."""
    return column if column < FIRST_SLOT else column + window * slots


def _clip(x: Real, low: float, high: float) -> Real:
    return minimum(maximum(x, f32(low)), f32(high))


def _set_equations(
    p: int,
    unknowns: Index2,
    prior: Field1,
    prior_error: Field1,
    precision: Wide2,
    normal: Field3,
    trust: Real,
    state: Field1,
    matrix: Wide2,
) -> Real:
    """Fill the lower triangle, and the row below with the right-hand side. The result is the a priori's cost."""
    size, last = unknowns.shape[0], normal.shape[1] - 1
    error, departure, cost = scratch(MAX_STATE, f64), scratch(MAX_STATE, f64), wide(ZERO)
    for i in range(size):
        own = unknowns[i, ELEMENT]
        error[i], departure[i] = (
            prior_error[own, p],
            (wide(state[own, p]) - prior[own, p]) / maximum(prior_error[own, p], TINY),
        )
        matrix[size, i, p] = ZERO if i < LAYERS else -departure[i]
    for i in range(LAYERS):
        for j in range(LAYERS):
            matrix[size, j, p] -= precision[i, j, p] * departure[i]
    for i in range(size):
        cost -= matrix[size, i, p] * departure[i]
        for j in range(i + 1):
            matrix[i, j, p] = precision[i, j, p] if i < LAYERS else wide(ONE if i == j else ZERO)
        scale, row = trust * error[i], unknowns[i, COLUMN]
        for window in range(unknowns[i, WINDOW_START], unknowns[i, WINDOW_STOP]):
            matrix[size, i, p] += scale * normal[window, last, row, p]
            for j in range(i + 1):
                if unknowns[j, WINDOW_START] <= window < unknowns[j, WINDOW_STOP]:
                    matrix[i, j, p] += scale * error[j] * normal[window, row, unknowns[j, COLUMN], p]
    return cost


def take_step(
    item: int,
    p: int,
    controls: Table1,
    windows: Index2,
    unknowns: Index2,
    scene: Field1,
    prior: Field1,
    prior_error: Field1,
    precision: Wide2,
    normal: Field3,  # (window, column, column)
    matrix: Wide2,  # left holding the Cholesky factor of the inverse solution covariance
    state: Field1,  # where the forward model is linearised
    solution: Field1,
    progress: Field1,
) -> None:
    """Solve for the next state and test convergence.

    A finished pixel keeps its `state`, so while others in its tile go on it only repeats its last step.
    """
    size, slots, last = unknowns.shape[0], slot_count(state, windows), normal.shape[1] - 1
    running = progress[OUTCOME, p] == RUNNING
    iteration = progress[ITERATIONS, p] + where(running, ONE, ZERO)

    # Damping: far from the solution the linearisation errs by more than the noise, so trust the spectrum less.
    misfit = wide(ZERO)
    for window in range(normal.shape[0]):
        misfit += normal[window, last, last, p]
    early = iteration < minimum(_DAMPED_ITERATIONS + ONE, controls[MAX_ITERATIONS])
    doubt = minimum((misfit / _LINEAR_MISFIT) * (misfit / _LINEAR_MISFIT), misfit / _DAMPED_MISFIT)
    trust = where(early & (doubt > 0.1), 1.0 / (1.0 + doubt), wide(ONE))

    # SO2 is nearly always absent and now and then abundant, so its a priori has long tails: the more is found, the less
    # it is held back. A wide Gaussian would cost every clean scene some precision.
    widened = sqrt(controls[SO2_ERROR_DU] * controls[SO2_ERROR_DU] + state[SO2, p] * state[SO2, p])
    prior_error[SO2, p] = where(prior_error[SO2, p] > ZERO, widened, ZERO)

    cost = trust * misfit + _set_equations(p, unknowns, prior, prior_error, precision, normal, trust, state, matrix)
    factorise(p, matrix, size, size + 1)
    fall = wide(ZERO)  # in the cost, as the linear model expects it (Rodgers 2000, equation 5.29)
    for i in range(size):
        fall += matrix[size, i, p] * matrix[size, i, p]
    cost -= fall  # which leaves equation 2
    for i in range(state.shape[0]):
        solution[i, p] = state[i, p]
    for i in range(size - 1, -1, -1):
        step = matrix[size, i, p] * matrix[i, i, p]
        for k in range(i):
            matrix[size, k, p] -= matrix[i, k, p] * step
        solution[unknowns[i, ELEMENT], p] += prior_error[unknowns[i, ELEMENT], p] * step

    # The cost has settled if it hardly changed, or would not in another iteration. What the linear model misses grows
    # with the square of its step. That does not hold of a plume, whose a priori follows its amount.
    drift = absolute(cost - progress[COST, p])
    plain = maximum(absolute(state[SO2, p]), absolute(solution[SO2, p])) < _PLUME_DU
    drift = where(plain, minimum(fall * fall / _STRAIGHTNESS, drift), drift)
    settled = drift < controls[COST_TOLERANCE] * maximum(cost, wide(ONE))
    outcome = where(iteration < controls[MAX_ITERATIONS], RUNNING, CAPPED)
    outcome = where(absolute(cost) < 1e30, where(settled & (trust == 1.0), CONVERGED, outcome), FAILED)
    progress[OUTCOME, p] = where(running, outcome, progress[OUTCOME, p])
    progress[COST, p] = where(running, cost, wide(progress[COST, p]))
    progress[ITERATIONS, p] = iteration

    # The solution itself is not bounded. Only the point of linearisation is kept physical, and
    # the forward model continues linearly beyond it.
    going = progress[OUTCOME, p] == RUNNING
    progress[OUTCOME, p] = where(going & (misfit < controls[NEAR_MISFIT]), _WAITING, progress[OUTCOME, p])
    for i in range(state.shape[0]):
        target = solution[i, p]
        if i < LAYERS:
            target = maximum(target, maximum(_LEAST_OZONE * prior[i, p], _GREATEST_FALL * state[i, p]))
        elif i == CLOUD_FRACTION:
            target = _clip(target, -0.1, 1.1)
        elif i == TEMPERATURE:
            target = _clip(target, -30.0, 30.0)
        elif i == SO2:
            target = _clip(target, -2.0, 1000.0)
        elif i == SO2_HEIGHT:
            reach = _PLUME_STEP / (iteration * iteration)  # it is weakly bound, and would swing to and fro
            target = state[i, p] + minimum(maximum(target - state[i, p], -reach), reach)
            target = minimum(maximum(target, _HIGHEST_PLUME), log(scene[GROUND_HPA, p]))
        elif i == SO2_CONTRAST:
            target = _clip(target, -0.8, 0.5)
        elif (i - FIRST_SLOT) % slots == ALBEDO:
            target = _clip(target, -0.1, 1.3)
        elif (i - FIRST_SLOT) % slots == ALBEDO_SLOPE:
            target = _clip(target, -0.02, 0.02)
        state[i, p] = where(going & (prior_error[i, p] > ZERO), target, state[i, p])


def end_rough_start(item: int, p: int, progress: Field1) -> None:
    """It counts as one iteration, whether it took one step or two. Its cost, of other channels, is no measure."""
    progress[OUTCOME, p] = where(progress[OUTCOME, p] == _WAITING, RUNNING, progress[OUTCOME, p])
    progress[ITERATIONS, p], progress[COST, p] = ONE, NO_COST
