"""What does not change between iterations: temperatures, altitudes and the rays' paths."""

from gpuprof_kernels import constants
from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.primitives import (
    HALF,
    ONE,
    TINY,
    TWO,
    ZERO,
    Field1,
    Field2,
    Field3,
    Real,
    Scratch,
    f32,
    highest,
    log,
    lowest,
    maximum,
    minimum,
    scratch,
    sqrt,
    where,
)
from gpuprof_kernels.profile.layout import (
    AIR,
    BOTTOM_KM,
    COS_AZIMUTH,
    COS_SUN,
    COS_VIEW,
    GROUND_HPA,
    LAYER_K,
    MIDDLE_KM,
    TEMPERATURE,
    TOP_KM,
)
from gpuprof_kernels.shells import (
    FRACTION,
    LEVEL_PATH,
    LEVELS,
    LN_FRACTION,
    QUADRATURE,
    RUNG_LEVEL,
    RUNG_PATH,
    RUNGS,
    SHELLS,
)

EARTH_KM = f32(constants.EARTH_RADIUS_KM)
SCALE_HEIGHT_KM = f32(constants.SCALE_HEIGHT_KM)
STANDARD_HPA = f32(constants.STANDARD_HPA)
KM_PER_KELVIN = f32(constants.KM_PER_KELVIN)
AIR_DU_PER_HPA = f32(constants.AIR_DU_PER_HPA)
REFERENCE_K = f32(constants.REFERENCE_K)
TEMPERATURE_SCALE_K = f32(constants.TEMPERATURE_SCALE_K)


def scaled_temperature(kelvin: Real) -> Real:
    return (kelvin - REFERENCE_K) * (ONE / TEMPERATURE_SCALE_K)


def warming(p: int, state: Field1) -> Real:
    """The fitted offset, scaled. It changes the cross sections, and leaves the shells where they are."""
    return state[TEMPERATURE, p] * (ONE / TEMPERATURE_SCALE_K)


def mean_temperature(p: int, met: Field2, top: Real, bottom: Real, stop: int) -> tuple[Real, int]:
    """Mean between two values of ln p. `met` holds ln p, ascending, and K; it is constant beyond its ends.

    Its levels from `stop` on are passed over. The second result is the `stop` for the layer above.
    """
    last, needed = met.shape[1] - 1, stop
    total = met[1, 0, p] * maximum(minimum(bottom, met[0, 0, p]) - top, ZERO)
    total += met[1, last, p] * maximum(bottom - maximum(top, met[0, last, p]), ZERO)
    for k in range(stop - 2, -1, -1):
        above, below = met[0, k, p], met[0, k + 1, p]
        start, end = maximum(top, above), minimum(bottom, below)
        along = (HALF * (start + end) - above) / maximum(below - above, f32(1e-6))
        total += maximum(end - start, ZERO) * (met[1, k, p] + along * (met[1, k + 1, p] - met[1, k, p]))
        lower = where(above > top, ONE, ZERO)
        if not highest(lower):
            break
        needed -= lowest(lower)
    return total / (bottom - top), needed


def surface_altitude_km(pressure_hpa: Real) -> Real:
    return SCALE_HEIGHT_KM * log(STANDARD_HPA / pressure_hpa)


def climb(altitude_km: Real, kelvin: Real, ln_pressure_drop: Real) -> Real:
    """Hydrostatic thickness (km) of a layer whose bottom is at `altitude_km`, gravity falling as 1 / r^2."""
    radius = ONE + altitude_km * (ONE / EARTH_KM)
    geopotential = KM_PER_KELVIN * kelvin * ln_pressure_drop * radius
    return geopotential * radius / (ONE - geopotential * (ONE / EARTH_KM))


def cos_scattering_angle(p: int, scene: Field1) -> Real:
    sun, view = scene[COS_SUN, p], scene[COS_VIEW, p]
    return sqrt((ONE - sun * sun) * (ONE - view * view)) * scene[COS_AZIMUTH, p] - sun * view


def _add_ray(
    p: int, surface: int, path: int, level: int, rise: Real, height: Scratch, radius: Real, air_mass: Field3
) -> None:
    """Add each shell's mean secant along the ray that leaves `level` with r cos(zenith) = `rise`."""
    base = height[level]
    lower = rise
    for shell in range(level - 1, -1, -1):
        top, bottom = height[shell], height[shell + 1]
        upper = sqrt((top - base) * (TWO * radius + top + base) + rise * rise)
        # Exact for a uniform shell when `tilt` is 1/2; the rest allows for its mass lying low.
        tilt = HALF - (LN_FRACTION[shell + 1] - LN_FRACTION[shell]) * f32(1 / 12)
        air_mass[surface, shell, path, p] += (radius + bottom + tilt * (top - bottom)) / (
            lower + tilt * (upper - lower)
        )
        lower = upper


def trace_rays(
    surface: int,
    p: int,
    scene: Field1,
    met: Field2,
    shell_temperature: Field2,  # (surface, shell), scaled
    amounts: Field3,  # (surface, shell, AMOUNTS) DU; this stage fills the air
    air_mass: Field3,  # (surface, shell, slant path)
    scatterers: Field2,  # (surface, level) DU of air along the line of sight, for which the level stands
) -> None:
    """Straight rays through spherical shells, with the pixel's angles holding at the reflecting surface."""
    pressure = scene[GROUND_HPA + surface, p]
    ln_pressure, altitude = log(pressure), surface_altitude_km(pressure)
    radius = EARTH_KM + altitude
    height = scratch(LEVELS, f32)
    height[SHELLS], stop = ZERO, met.shape[1]
    for shell in range(SHELLS - 1, -1, -1):
        top, bottom = LN_FRACTION[shell], LN_FRACTION[shell + 1]
        kelvin, stop = mean_temperature(p, met, ln_pressure + top, ln_pressure + bottom, stop)
        height[shell] = height[shell + 1] + climb(altitude + height[shell + 1], kelvin, bottom - top)
        weight = (radius + height[shell]) * (radius + height[shell + 1]) * (AIR_DU_PER_HPA / (EARTH_KM * EARTH_KM))
        amounts[surface, shell, AIR, p] = weight * pressure * (FRACTION[shell + 1] - FRACTION[shell])
        shell_temperature[surface, shell, p] = scaled_temperature(kelvin)
        for path in range(LEVEL_PATH[shell + 1], air_mass.shape[2]):
            air_mass[surface, shell, path, p] = ZERO

    # The way out is one line for all levels: trace it from the surface, then copy it to the others.
    sun, view, turn = scene[COS_SUN, p], radius * scene[COS_VIEW, p], cos_scattering_angle(p, scene)
    _add_ray(p, surface, LEVEL_PATH[SHELLS], SHELLS, view, height, radius, air_mass)
    for level in range(LEVELS):
        path, r = LEVEL_PATH[level], radius + height[level]
        for shell in range(level):
            air_mass[surface, shell, path, p] = air_mass[surface, shell, LEVEL_PATH[SHELLS], p]
        gain = height[level] * (radius + r)
        out = sqrt(gain + view * view)
        distance = gain / (out + view)
        _add_ray(p, surface, path, level, maximum(radius * sun - distance * turn, TINY), height, radius, air_mass)
        gravity = r * r * (AIR_DU_PER_HPA / (EARTH_KM * EARTH_KM))
        scatterers[surface, level, p] = QUADRATURE[level] * pressure * gravity * r / out
    for rung in range(RUNGS):
        level = RUNG_LEVEL[rung]
        _add_ray(p, surface, RUNG_PATH[rung], level, (radius + height[level]) * sun, height, radius, air_mass)


def describe_layers(item: int, p: int, scene: Field1, met: Field2, levels: Field1, layers: Field2) -> None:
    """Temperature and altitudes of the retrieval layers. The open top layer is cut at a quarter of its pressure."""
    altitude, stop = surface_altitude_km(scene[GROUND_HPA, p]), met.shape[1]
    for layer in range(LAYERS - 1, -1, -1):
        bottom = log(levels[layer + 1, p])
        top = log(levels[layer, p] if layer else f32(0.25) * levels[1, p])
        kelvin, stop = mean_temperature(p, met, top, bottom, stop)
        thickness = climb(altitude, kelvin, bottom - top)
        layers[LAYER_K, layer, p] = kelvin
        layers[BOTTOM_KM, layer, p] = altitude
        layers[MIDDLE_KM, layer, p] = altitude + HALF * thickness
        altitude += thickness
        layers[TOP_KM, layer, p] = altitude
