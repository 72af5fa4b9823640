"""The first cloud fraction and albedo, from the radiance at 347 nm (Bak et al. 2024, section 2)."""

from gpuprof_kernels.layout import (
    ALBEDO,
    ANISOTROPY,
    CLOUD_ALBEDO,
    CLOUD_FRACTION,
    COS_SUN,
    COS_VIEW,
    FIRST_SLOT,
    RADIANCE_347,
    SURFACES,
)
from gpuprof_kernels.primitives import (
    ONE,
    ZERO,
    Field1,
    Field2,
    Field3,
    Index2,
    Real,
    Scratch,
    Table2,
    f32,
    maximum,
    minimum,
    scratch,
    where,
)
from gpuprof_kernels.shells import PATHS, RUNGS
from gpuprof_kernels.stages.correction import VARIABLES, correct
from gpuprof_kernels.stages.estimation import element, slot_count
from gpuprof_kernels.stages.transfer import curvature_term, scatter_once, second_legendre, sigma_at, two_stream_terms
from gpuprof_kernels.stages.two_stream import RUNG_SIZE, SUMS, sweep_down

_SNOW = f32(0.4)  # over brighter ground a cloud cannot be told by its brightness
_MAX_ALBEDO = f32(1.2)  # a Lambertian equivalent passes 1 at oblique angles


def _radiance(terms: Scratch, surface: int, albedo: Real) -> Real:
    return terms[surface, 0] + albedo * terms[surface, 1] / (ONE - albedo * terms[surface, 2])


def _albedo(terms: Scratch, surface: int, radiance: Real) -> Real:
    excess = maximum(radiance - terms[surface, 0], ZERO)
    return minimum(excess / (terms[surface, 1] + excess * terms[surface, 2]), _MAX_ALBEDO)


def fit_reflectivity(
    item: int,
    p: int,
    optics_347: Table2,
    windows: Index2,
    feature_sums: Index2,
    feature_scales: Table2,
    coefficients: Field2,
    scatterers: Field2,
    paths: Field3,
    prior_error: Field1,
    scene: Field1,
    prior: Field1,
    state: Field1,
) -> None:
    """Match the radiance by the cloud fraction; where that cannot, by the ground's albedo or the cloud's.

    A pixel without a radiance keeps its first guess, and so does an element that is held fixed.
    """
    by_path, rungs, terms = scratch((1, PATHS), f32), scratch((RUNGS, RUNG_SIZE), f32), scratch((SURFACES, 3), f32)
    sums, x = scratch(SUMS, f32), scratch((VARIABLES, 2), f32)
    cos_sun, cos_view, sigma = scene[COS_SUN, p], scene[COS_VIEW, p], sigma_at(optics_347, 0)
    phase = ONE + optics_347[0, ANISOTROPY] * second_legendre(p, scene)
    for surface in range(SURFACES):
        single, through = scatter_once(p, surface, paths, scatterers, sigma, phase, by_path, 0)
        sweep_down(p, surface, paths, sigma, cos_sun, cos_view, rungs, sums)
        multiple, both_ways, spherical = two_stream_terms(sums, cos_sun, cos_view)
        changes = correct(p, sums, feature_sums, feature_scales, coefficients, x)
        terms[surface, 0] = single + multiple * (ONE + changes[0])
        terms[surface, 1] = both_ways * (ONE + changes[1]) + curvature_term(sums, cos_sun, through)
        terms[surface, 2] = spherical + changes[2]

    measured, guess, albedo = scene[RADIANCE_347, p], prior[CLOUD_FRACTION, p], prior[FIRST_SLOT + ALBEDO, p]
    clear, cloudy = _radiance(terms, 0, albedo), _radiance(terms, 1, scene[CLOUD_ALBEDO, p])
    known = measured > ZERO
    by_cloud = known & (albedo < _SNOW) & (cloudy > clear) & (prior_error[CLOUD_FRACTION, p] > ZERO)
    fraction = where(by_cloud, minimum(maximum((measured - clear) / (cloudy - clear), ZERO), ONE), guess)
    overcast = fraction > f32(0.95)
    ground = _albedo(terms, 0, (measured - fraction * cloudy) / maximum(ONE - fraction, f32(0.05)))
    cloud = _albedo(terms, 1, (measured - (ONE - fraction) * clear) / maximum(fraction, f32(0.05)))

    scene[CLOUD_ALBEDO, p] = where(known & overcast, cloud, scene[CLOUD_ALBEDO, p])
    prior[CLOUD_FRACTION, p] = state[CLOUD_FRACTION, p] = fraction
    for window in range(windows.shape[0]):
        row = element(window, FIRST_SLOT + ALBEDO, slot_count(state, windows))
        fitted = where(known & (prior_error[row, p] > ZERO), ground, albedo)
        prior[row, p] = state[row, p] = where(overcast, albedo, fitted)
