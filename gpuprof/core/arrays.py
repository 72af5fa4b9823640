"""Comparing and averaging arrays that may hold NaN, and copying parts of them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Ranges = Sequence[tuple[float, float]]
Runs = list[tuple[NDArray | slice, NDArray | slice]]
_MOST_RUNS = 16


def within(values: NDArray, low: float, high: float) -> NDArray:
    """False for NaN."""
    return (values >= low) & (values <= high)


def in_ranges(values: NDArray, ranges: Ranges) -> NDArray:
    return np.any([np.zeros(values.shape, bool), *(within(values, *ends) for ends in ranges)], axis=0)


def weighted_mean(values: NDArray, weight: NDArray, axis: int) -> NDArray:
    """NaN values are passed over; NaN where nothing is left."""
    weight = np.where(np.isfinite(values) & (weight > 0), weight, 0)
    with np.errstate(invalid="ignore"):
        return np.sum(np.where(weight > 0, values, 0) * weight, axis=axis) / weight.sum(axis=axis)


def runs(sources: NDArray, places: NDArray) -> Runs:
    """Indices to copy from and to, as pairs of slices if a few will do, which is five times as quick."""
    steps, found, first = np.diff([sources, places]).T.tolist(), Runs(), 0
    while first < sources.size:
        last, step = first, steps[first] if first < len(steps) and min(steps[first]) > 0 else [1, 1]
        while last < len(steps) and steps[last] == step:
            last += 1
        found.append(
            (slice(sources[first], sources[last] + 1, step[0]), slice(places[first], places[last] + 1, step[1]))
        )
        first = last + 1
    return found if len(found) <= _MOST_RUNS else [(sources, places)]
