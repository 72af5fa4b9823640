"""Dropping channels that stand out from their neighbours, as those hit by a charged particle do.

Before a step, what the state has yet to fit can pass for a spike, so only gross ones go, and for that step alone.
The others are looked for in what a converged fit leaves.
"""

from gpuprof_kernels.primitives import (
    ONE,
    TINY,
    ZERO,
    Field1,
    Field2,
    Index2,
    Real,
    Table1,
    absolute,
    f32,
    highest,
    maximum,
    minimum,
    where,
)
from gpuprof_kernels.profile.layout import (
    CHANNEL,
    CHANNEL_START,
    CHANNEL_STOP,
    COST,
    ITERATIONS,
    MAX_ITERATIONS,
    OUTCOME,
    SPIKE_SIGMAS,
)
from gpuprof_kernels.stages.estimation import CONVERGED, NO_COST, RUNNING

_SIDE = 2  # neighbours on either hand
_MEAN_TO_SIGMA = f32(1.4)  # of normal noise less the median of five
_ROUNDS = 3
_GROSS = f32(3)  # times the limit


def _median(a: Real, b: Real, c: Real, d: Real, e: Real) -> Real:
    low, high = maximum(minimum(a, b), minimum(c, d)), minimum(maximum(a, b), maximum(c, d))
    return maximum(minimum(low, high), minimum(maximum(low, high), e))


def _limit(p: int, sigmas: Real, start: int, stop: int, used_weight: Field1, misfit: Field1, excess: Field1) -> Real:
    """Judge each weighted residual against the median of five, which a misfit of the state hardly changes.

    The limit on its `excess` grows with the window's own scatter, so that a poor fit keeps its channels and is seen
    as one.
    """
    count = TINY
    for item in range(start, stop):
        excess[item, p] = ZERO
        if stop - start > 2 * _SIDE:
            i = min(max(item, start + _SIDE), stop - _SIDE - 1)
            usual = _median(misfit[i - 2, p], misfit[i - 1, p], misfit[i, p], misfit[i + 1, p], misfit[i + 2, p])
            excess[item, p] = minimum(absolute(misfit[item, p] - usual), absolute(misfit[item, p]))
        count += where(used_weight[item, p] > ZERO, ONE, ZERO)
    limit = f32(1e30) + ZERO * count
    for _ in range(_ROUNDS):  # each counts the spikes for less
        total = ZERO
        for item in range(start, stop):
            total += minimum(excess[item, p], limit)
        limit = sigmas * maximum(_MEAN_TO_SIGMA * total / count, ONE)
    return limit


def drop_spikes(
    window: int,
    p: int,
    controls: Table1,
    windows: Index2,
    channels: Index2,
    kept: Field1,  # (channel,) 0 where `find_spikes` has found one
    misfit: Field1,
    excess: Field1,
    used_weight: Field1,
    jacobian: Field2,
) -> None:
    start, stop, last = windows[window, CHANNEL_START], windows[window, CHANNEL_STOP], jacobian.shape[1] - 1
    for item in range(start, stop):
        misfit[item, p] = jacobian[item, last, p] * kept[channels[item, CHANNEL], p]
    limit = _GROSS * _limit(p, controls[SPIKE_SIGMAS], start, stop, used_weight, misfit, excess)
    for item in range(start, stop):
        factor = where(excess[item, p] > limit, ZERO, kept[channels[item, CHANNEL], p])
        if highest(ONE - factor):
            used_weight[item, p] *= factor
            for column in range(last + 1):
                jacobian[item, column, p] *= factor


def find_spikes(
    item: int,
    p: int,
    controls: Table1,
    windows: Index2,
    used_weight: Field1,
    residual: Field1,
    misfit: Field1,
    excess: Field1,
    kept: Field1,
    progress: Field1,
) -> None:
    """A converged pixel that has any loses them for good, and takes its last step again."""
    judged = (progress[OUTCOME, p] == CONVERGED) & (progress[ITERATIONS, p] < controls[MAX_ITERATIONS])
    for window in range(windows.shape[0]):
        start, stop = windows[window, CHANNEL_START], windows[window, CHANNEL_STOP]
        for channel in range(start, stop):
            misfit[channel, p] = residual[channel, p] * used_weight[channel, p]
        limit = _limit(p, controls[SPIKE_SIGMAS], start, stop, used_weight, misfit, excess)
        for channel in range(start, stop):
            found = judged & (excess[channel, p] > limit)
            kept[channel, p] = where(found, ZERO, kept[channel, p])
            progress[OUTCOME, p] = where(found, RUNNING, progress[OUTCOME, p])
            progress[COST, p] = where(found, NO_COST, progress[COST, p])
