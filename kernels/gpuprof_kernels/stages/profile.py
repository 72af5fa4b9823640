"""From the 24 layers of the state to ozone in the shells and along the rays.

ln(ozone above) is the monotone cubic of Fritsch and Butland (1984) in ln p, and a straight line in
the top layer. Knot k is the bottom of layer k.
"""

from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.primitives import (
    ONE,
    THREE,
    TWO,
    ZERO,
    Field1,
    Field2,
    Field3,
    Real,
    Scratch,
    exp,
    f32,
    highest,
    log,
    lowest,
    maximum,
    scratch,
    where,
)
from gpuprof_kernels.profile.layout import AMOUNTS, GROUND_HPA, OZONE_0, OZONE_1, OZONE_2
from gpuprof_kernels.shells import LEVEL_PATH, LEVELS, LN_FRACTION, RUNG_LEVEL, RUNGS, SHELLS, SLANT_PATHS
from gpuprof_kernels.stages.geometry import warming

# Columns of the knots' scratch array. A knot's slope depends on two secants, from _first_secant(k) on.
_ABOVE, _LN_P, _WIDTH, _SECANT, _SLOPE, _BY_FIRST, _BY_SECOND = range(7)
_KNOT_SIZE = 7
_PATH_BLOCK = 2  # summed together, so that they overlap in time and share their loads
_LAST = LAYERS - 1


def _first_secant(knot: int) -> int:
    return min(max(knot - 1, 0), _LAST - 2)


def _fit_knots(p: int, levels: Field1, state: Field1, knots: Scratch) -> None:
    above = ZERO
    for k in range(LAYERS):
        above += maximum(state[k, p], f32(1e-6))
        knots[k, _ABOVE], knots[k, _LN_P] = above, log(levels[k + 1, p])
    for k in range(_LAST):
        knots[k, _WIDTH] = knots[k + 1, _LN_P] - knots[k, _LN_P]
        knots[k, _SECANT] = maximum(log(knots[k + 1, _ABOVE] / knots[k, _ABOVE]) / knots[k, _WIDTH], f32(1e-9))
    for k in range(LAYERS):
        j = _first_secant(k)
        first, second = knots[j, _SECANT], knots[j + 1, _SECANT]
        share = knots[j, _WIDTH] / (knots[j, _WIDTH] + knots[j + 1, _WIDTH])
        if k == 0:  # the ends take the parabola through three knots
            by_first, by_second = ONE + share, -share
        elif k == _LAST:
            by_first, by_second = share - ONE, TWO - share
        else:  # a weighted harmonic mean
            weight = (TWO - share) * (ONE / THREE)
            scale = ONE / (weight * second + (ONE - weight) * first)
            by_first = weight * (second * scale) * (second * scale)
            by_second = (ONE - weight) * (first * scale) * (first * scale)
        slope = by_first * first + by_second * second
        knots[k, _SLOPE] = maximum(slope, ZERO)
        knots[k, _BY_FIRST] = where(slope > ZERO, by_first, ZERO)
        knots[k, _BY_SECOND] = where(slope > ZERO, by_second, ZERO)


def _add_secant(knots: Scratch, by_ln_above: Scratch, k: int, weight: Real) -> None:
    change = weight / knots[k, _WIDTH]
    by_ln_above[k] -= change
    by_ln_above[k + 1] += change


def knot_range(interval: Real) -> tuple[int, int]:
    """The knots on which the ozone above a level in `interval` depends."""
    return max(lowest(interval) - 1, 0), min(highest(interval) + 3, LAYERS)


def _interpolate(knots: Scratch, ln_p: Real, interval: Real, by_ln_above: Scratch) -> Real:
    """Ozone above `ln_p`; the derivatives of its logarithm are added to `by_ln_above`."""
    base, rise = ZERO, ZERO
    for k in range(lowest(interval), highest(interval) + 1):
        mine = where(interval == f32(k), ONE, ZERO)
        offset = mine * (ln_p - knots[k, _LN_P])
        t = maximum(offset, ZERO) / knots[k, _WIDTH]
        left, right = knots[k, _WIDTH] * t * (ONE - t) * (ONE - t), knots[k, _WIDTH] * t * t * (t - ONE)
        secant = offset - left - right
        base += mine * knots[k, _ABOVE]
        rise += secant * knots[k, _SECANT] + left * knots[k, _SLOPE] + right * knots[k + 1, _SLOPE]
        by_ln_above[k] += mine
        _add_secant(knots, by_ln_above, k, secant)
        for side in range(2):
            weight = right if side else left
            _add_secant(knots, by_ln_above, _first_secant(k + side), weight * knots[k + side, _BY_FIRST])
            _add_secant(knots, by_ln_above, _first_secant(k + side) + 1, weight * knots[k + side, _BY_SECOND])
    return base * exp(rise)


def spread_ozone(
    surface: int,
    p: int,
    scene: Field1,
    levels: Field1,
    state: Field1,
    shell_temperature: Field2,
    amounts: Field3,  # (surface, shell, AMOUNTS): ozone times 1, t and t^2
    intervals: Field2,  # (surface, level): the knot above each level
    by_knot: Field3,  # (surface, level, knot): d(ozone above the level) / d(ozone above the knot), within knot_range
    sensed: Field3,  # (surface, layer, 2): mean t and t^2 of ozone added to a layer, which the cubic spreads beyond it
) -> None:
    knots, by_ln_above = scratch((LAYERS, _KNOT_SIZE), f32), scratch(LAYERS, f32)
    _fit_knots(p, levels, state, knots)
    for k in range(LAYERS):
        sensed[surface, k, 0, p] = sensed[surface, k, 1, p] = ZERO
    ln_surface, previous, warmer = log(scene[GROUND_HPA + surface, p]), ZERO, warming(p, state)
    interval = ZERO
    for level in range(1, LEVELS):
        ln_p = ln_surface + LN_FRACTION[level]
        for k in range(lowest(interval) + 1, _LAST):
            interval = where(ln_p >= knots[k, _LN_P], f32(k), interval)
            if highest(interval) < k:
                break
        start, stop = knot_range(interval)
        for k in range(start, stop):
            by_ln_above[k] = ZERO
        above = _interpolate(knots, ln_p, interval, by_ln_above)
        intervals[surface, level, p] = interval
        ozone, t = above - previous, shell_temperature[surface, level - 1, p] + warmer
        t_below = shell_temperature[surface, level, p] + warmer if level < SHELLS else ZERO
        for k in range(start, stop):
            share = by_knot[surface, level, k, p] = by_ln_above[k] * above / knots[k, _ABOVE]
            sensed[surface, k, 0, p] += share * (t - t_below)
            sensed[surface, k, 1, p] += share * (t * t - t_below * t_below)
        amounts[surface, level - 1, OZONE_0, p] = ozone
        amounts[surface, level - 1, OZONE_1, p] = ozone * t
        amounts[surface, level - 1, OZONE_2, p] = ozone * t * t
        previous = above
    for k in range(_LAST - 1, -1, -1):
        for power in range(2):
            sensed[surface, k, power, p] += sensed[surface, k + 1, power, p]


def sum_paths(surface: int, p: int, amounts: Field3, air_mass: Field3, paths: Field3) -> None:
    """The four amounts along every path, so that an optical depth costs four products at any wavelength."""
    sums = scratch((_PATH_BLOCK, AMOUNTS), f32)
    for last in range(SLANT_PATHS - 1, -1, -_PATH_BLOCK):
        for b in range(_PATH_BLOCK):
            for amount in range(AMOUNTS):
                sums[b, amount] = ZERO
        for shell in range(SHELLS):
            if LEVEL_PATH[shell + 1] > last:  # a path that ends above a shell has no air mass in it
                break
            for b in range(_PATH_BLOCK):
                for amount in range(AMOUNTS):
                    sums[b, amount] += (
                        air_mass[surface, shell, max(last - b, 0), p] * amounts[surface, shell, amount, p]
                    )
        for b in range(_PATH_BLOCK):
            for amount in range(AMOUNTS):
                paths[surface, max(last - b, 0), amount, p] = sums[b, amount]
    for amount in range(AMOUNTS):
        total = ZERO
        paths[surface, SLANT_PATHS, amount, p] = total
        for rung in range(1, RUNGS):
            for shell in range(RUNG_LEVEL[rung - 1], RUNG_LEVEL[rung]):
                total += amounts[surface, shell, amount, p]
            paths[surface, SLANT_PATHS + rung, amount, p] = total
