"""What the total-ozone retrieval takes from a scene: twelve N-values and eleven temperatures."""

from math import log as _ln
from math import nan

from gpuprof_kernels.primitives import (
    ONE,
    THREE,
    TINY,
    ZERO,
    Field1,
    Field2,
    Index2,
    Table1,
    f32,
    highest,
    log,
    lowest,
    maximum,
    where,
)
from gpuprof_kernels.stages.geometry import mean_temperature

N_PER_LN = f32(-100 / _ln(10))  # N = -100 log10(radiance / irradiance)
_MISSING = f32(nan)
_BRIGHTEST = f32(0.6)  # sr-1, twice a white surface under an overhead sun
_GAP_STEPS, _GAP_NM = f32(2.5), f32(0.65)  # a cubic bridges one bad sample, or several close ones
_LONGEST_NM, _NOWHERE = f32(400), f32(99)


def measure_channel(
    channel: int,
    p: int,
    channel_nm: Table1,
    channel_samples: Index2,  # (channel, 3): the range of samples to search, and the points on either side
    sample_nm: Field1,
    sample_ratio: Field1,
    sample_step: Field1,  # (1,) nm between the points
    n_value: Field1,
) -> None:
    """The mean of the spectrum at points around the channel's centre, each from a cubic through four good samples."""
    step, side = sample_step[0, p], channel_samples[channel, 2]
    first, gap = channel_nm[channel] - f32(side) * step, maximum(_GAP_STEPS * step, _GAP_NM)
    x0, x1, x2, x3 = -THREE * step, -step - step, -step, ZERO * step
    y0, y1, y2, y3, total, count = x3, x3, x3, x3, x3, x3
    for sample in range(channel_samples[channel, 0], channel_samples[channel, 1]):
        x, y = sample_nm[sample, p], sample_ratio[sample, p]
        good = (y > TINY) & (y < _BRIGHTEST) & (x > x3) & (x < _LONGEST_NM)
        x0, x1, x2, x3 = where(good, x1, x0), where(good, x2, x1), where(good, x3, x2), where(good, x, x3)
        y0, y1, y2, y3 = where(good, y1, y0), where(good, y2, y1), where(good, y3, y2), where(good, y, y3)
        ready = good & (x1 - x0 < gap) & (x2 - x1 < gap) & (x3 - x2 < gap)
        start = max(lowest(where(ready, (x1 - first) / step, _NOWHERE)), 0)
        stop = min(highest(where(ready, (x2 - first) / step + f32(1.01), ZERO)), 2 * side + 1)
        if start < stop:
            # Newton's divided differences.
            left, middle, right = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1), (y3 - y2) / (x3 - x2)
            bend = (middle - left) / (x2 - x0)
            twist = ((right - middle) / (x3 - x1) - bend) / (x3 - x0)
            for point in range(start, stop):
                at = first + f32(point) * step
                here = ready & (at >= x1) & (at < x2)
                total += where(here, y1 + (at - x1) * (middle + (at - x2) * (bend + (at - x0) * twist)), ZERO)
                count += where(here, ONE, ZERO)
    points = f32(2 * side + 1)
    whole = (count == points) & (total > TINY)
    n_value[channel, p] = where(whole, N_PER_LN * log(maximum(total / points, TINY)), _MISSING)


def average_temperature(layer: int, p: int, umkehr_ln_hpa: Table1, met: Field2, umkehr_k: Field1) -> None:
    umkehr_k[layer, p] = mean_temperature(p, met, umkehr_ln_hpa[layer], umkehr_ln_hpa[layer + 1], met.shape[1])[0]
