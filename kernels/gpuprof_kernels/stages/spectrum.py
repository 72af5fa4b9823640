"""From the nodes to the instrument's channels: refinement, slit convolution and pseudo absorbers."""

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
    Index1,
    Index2,
    Real,
    Table1,
    Table2,
    exp,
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
from gpuprof_kernels.profile import layout
from gpuprof_kernels.profile.layout import (
    ALBEDO,
    ALBEDO_SLOPE,
    BARED,
    BY_ALBEDO,
    BY_CLOUD,
    BY_HIDDEN,
    BY_OZONE_0,
    CHANNEL,
    CLOUD_FRACTION,
    COMMON_MODE,
    COS_SUN,
    COS_VIEW,
    FINE_NM,
    FINE_OZONE,
    FINE_OZONE_RIGHT,
    FINE_POSITION,
    FINE_RING,
    FINE_SO2,
    FINE_SO2_BANDS,
    FINE_START,
    FINE_STEP_NM,
    FINE_STOP,
    FINE_SUN,
    FINE_WEIGHTS,
    FIRST_SLOT,
    IRRADIANCE_SHIFT,
    LIGHT,
    LN_RADIANCE,
    MAX_SHIFT_NM,
    MAX_SLOTS,
    OFFSET,
    OZONE_SHIFT,
    RAMAN,
    RAMAN_LIGHT,
    REFINED,
    RING,
    SHAPE,
    SHAPE_SLOPE,
    SO2,
    SO2_BY_HEIGHT,
    SO2_CONTRAST,
    SO2_HEIGHT,
    SO2_PATH,
    SO2_SPREAD,
    SUN_SLOPE,
    SUN_TERMS,
    SUNLIGHT,
    TEMPERATURE,
    WIDTH,
    WIDTH_SLOPE,
    WINDOW,
)
from gpuprof_kernels.stages.estimation import slot_count
from gpuprof_kernels.stages.geometry import TEMPERATURE_SCALE_K
from gpuprof_kernels.stages.plume import unsaturated

_CUTOFF = f32(layout.SLIT_CUTOFF)
_NODE_COLUMNS = SO2_SPREAD + 1
_SO2_DOUBT = f32(0.05)  # laboratories' cross sections differ by this much, and so does one's between temperatures


def _between(p: int, nodes: Field2, node: int, row: int, right: Real) -> Real:
    return (ONE - right) * nodes[node, row, p] + right * nodes[node + 1, row, p]


def _exact_part(shift_nm: Real, controls: Table1) -> Real:
    """Of a shift: the part by which the slit is moved. The rest acts to first order."""
    return minimum(maximum(shift_nm, -controls[MAX_SHIFT_NM]), controls[MAX_SHIFT_NM])


def refine(
    point: int,
    p: int,
    controls: Table1,
    scene: Field1,
    state: Field1,
    fine: Table2,  # (point, FINE_SIZE)
    fine_node: Index1,  # the node at or before each point
    node_slots: Index1,
    nodes: Field2,
    spectrum: Field2,  # (point, 4)
) -> None:
    """Bak et al. (2024) equation 7, from both neighbouring nodes, so that it holds to third order between them."""
    node, right, ln_radiance = fine_node[point], fine[point, FINE_POSITION], ZERO
    for side in range(2):
        for k in range(REFINED):
            ln_radiance += fine[point, FINE_WEIGHTS + side * REFINED + k] * nodes[node + side, LN_RADIANCE + k, p]
    so2 = (fine[point, FINE_SO2] + state[SO2_CONTRAST, p] * fine[point, FINE_SO2_BANDS]) * state[SO2, p]
    so2 *= _between(p, nodes, node, SO2_PATH, right) * unsaturated(so2, _between(p, nodes, node, SO2_SPREAD, right))
    light = exp(ln_radiance - so2) * fine[point, FINE_SUN]

    # Raman light crossed the ozone on its way in at another wavelength; `depth` is that way's column.
    depth = -_between(p, nodes, node, BY_OZONE_0, right) * scene[COS_VIEW, p] / (scene[COS_VIEW, p] + scene[COS_SUN, p])
    filling = fine[point, FINE_RING] - depth * (fine[point, FINE_RING + 1] - HALF * depth * fine[point, FINE_RING + 2])
    spectrum[point, LIGHT, p] = light
    spectrum[point, RAMAN_LIGHT, p] = light * _between(p, nodes, node, RAMAN, right) * filling

    # The slit will be put where the radiance was measured. Moving the sun back lets it serve the irradiance too.
    back = -_exact_part(state[node_slots[node] + IRRADIANCE_SHIFT, p], controls)
    sun, slope = ZERO * back, ZERO * back
    for k in range(SUN_TERMS - 1, -1, -1):
        sun, slope = sun * back + fine[point, FINE_SUN + k], slope * back + sun
    spectrum[point, SUNLIGHT, p], spectrum[point, SUN_SLOPE, p] = sun, slope


def _slit(offset_nm: Real, per_side: tuple[Real, Real], shape: Real) -> tuple[Real, Real, Real, Real]:
    """The super-Gaussian exp(-|offset / w|^k) (Bak et al. 2019, equation 1), and its derivatives.

    Each side has its own w; `per_side` holds -1 / w of the short one and 1 / w of the long one. The derivatives by the
    centre and by ln w lack their common factor k; that by k lacks its minus sign.
    """
    signed = where(offset_nm < ZERO, per_side[0], per_side[1])
    x = maximum(offset_nm * signed, TINY)
    ln_x = log(x)
    power_over_x = exp((shape - ONE) * ln_x)
    power = power_over_x * x
    value = where(power < _CUTOFF, exp(-power), ZERO)
    by_width = value * power
    return value, value * power_over_x * signed, by_width, by_width * ln_x


def convolve(
    item: int,
    p: int,
    controls: Table1,
    windows: Index2,
    window_centres: Table1,
    channels: Index2,
    fine: Table2,
    fine_node: Index1,
    node_point: Index1,  # the fine point at which each node lies
    wavelength: Field1,
    slit: Field2,  # (window, 3): width in nm, shape, and the nm by which the long side is wider and the short narrower
    common_mode: Field1,
    measured: Field1,  # ln(radiance / irradiance)
    weight: Field1,  # 1 / its error; 0 leaves the channel out
    sensed: Field3,
    state: Field1,
    nodes: Field2,
    spectrum: Field2,
    ring: Field1,
    used_weight: Field1,  # (item,): `weight`, less what SO2 makes doubtful
    jacobian: Field2,  # (item, column), times `used_weight`
) -> None:
    """One channel's residual in ln(slit * (radiance x sun) / slit * sun), and its derivatives."""
    channel, window = channels[item, CHANNEL], channels[item, WINDOW]
    slots = slot_count(state, windows)
    own = FIRST_SLOT + window * slots
    moved = _exact_part(state[own + IRRADIANCE_SHIFT, p], controls), _exact_part(state[own + OZONE_SHIFT, p], controls)
    centre = wavelength[channel, p] + moved[0] + moved[1]
    per_width, shape = ONE / slit[window, 0, p], slit[window, 1, p]
    short, long = slit[window, 0, p] - slit[window, 2, p], slit[window, 0, p] + slit[window, 2, p]
    per_side, reach = (-ONE / short, ONE / long), exp(log(_CUTOFF) / shape)
    start, per_step = windows[window, FINE_START], ONE / controls[FINE_STEP_NM]
    first = start + max(lowest((centre - reach * short - fine[start, FINE_NM]) * per_step + f32(0.99)), 0)
    stop = min(
        start + highest((centre + reach * long - fine[start, FINE_NM]) * per_step + f32(1.01)),
        windows[window, FINE_STOP],
    )

    columns = scratch(_NODE_COLUMNS, f32)
    for column in range(_NODE_COLUMNS):
        columns[column] = ZERO
    area, area_by_width, area_by_shape, sun, sun_by_shift, sun_slope = ZERO, ZERO, ZERO, ZERO, ZERO, ZERO
    light, by_shift, by_width, by_shape, raman = ZERO, ZERO, ZERO, ZERO, ZERO
    ozone_0, ozone_1, ozone_2, so2, so2_bands = ZERO, ZERO, ZERO, ZERO, ZERO
    for node in range(fine_node[first], fine_node[stop - 1] + 1):
        # The derivatives are linear between two nodes, so each stretch needs only two moments of the light.
        plain, plain_right, absorbed, absorbed_right = ZERO, ZERO, ZERO, ZERO
        for point in range(max(first, node_point[node]), min(stop, node_point[node + 1])):
            value, shifted, widened, shaped = _slit(fine[point, FINE_NM] - centre, per_side, shape)
            here, sunlight = spectrum[point, LIGHT, p], spectrum[point, SUNLIGHT, p]
            area, area_by_width, area_by_shape = area + value, area_by_width + widened, area_by_shape + shaped
            sun, sun_by_shift = sun + value * sunlight, sun_by_shift + shifted * sunlight
            by_shift, by_width, by_shape = (
                by_shift + shifted * here,
                by_width + widened * here,
                by_shape + shaped * here,
            )
            sun_slope += value * spectrum[point, SUN_SLOPE, p]
            raman += value * spectrum[point, RAMAN_LIGHT, p]
            seen, right = value * here, fine[point, FINE_POSITION]
            plain, plain_right = plain + seen, plain_right + seen * right
            so2, so2_bands = so2 + seen * fine[point, FINE_SO2], so2_bands + seen * fine[point, FINE_SO2_BANDS]
            absorbed += seen * fine[point, FINE_OZONE]
            absorbed_right += seen * fine[point, FINE_OZONE_RIGHT]
            ozone_1, ozone_2 = (
                ozone_1 + seen * fine[point, FINE_OZONE + 1],
                ozone_2 + seen * fine[point, FINE_OZONE + 2],
            )
        light, ozone_0 = light + plain, ozone_0 + absorbed
        for layer in range(BY_HIDDEN + 1):
            columns[layer] += (absorbed - absorbed_right) * nodes[node, layer, p]
            columns[layer] += absorbed_right * nodes[node + 1, layer, p]
        for column in range(BY_CLOUD, _NODE_COLUMNS):
            columns[column] += (plain - plain_right) * nodes[node, column, p] + plain_right * nodes[node + 1, column, p]

    # Pseudo absorbers: relative changes of the radiance, linear in their parameters. The slit's act on
    # the radiance alone (Bak et al. 2019, equations 4 and 9); the ozone shift moves the irradiance too.
    per_light, per_area, from_centre = ONE / light, ONE / area, wavelength[channel, p] - window_centres[window]
    absorber = scratch(MAX_SLOTS, f32)
    absorber[OZONE_SHIFT] = shape * (by_shift * per_light - sun_by_shift / sun)
    absorber[IRRADIANCE_SHIFT] = absorber[OZONE_SHIFT] + sun_slope / sun
    absorber[RING] = ring[channel, p] = raman * per_light
    absorber[OFFSET] = area * per_light
    absorber[WIDTH] = shape * per_width * (by_width * per_light - area_by_width * per_area)
    absorber[SHAPE] = area_by_shape * per_area - by_shape * per_light
    absorber[COMMON_MODE] = common_mode[channel, p]
    absorber[WIDTH_SLOPE], absorber[SHAPE_SLOPE] = absorber[WIDTH] * from_centre, absorber[SHAPE] * from_centre
    bared = columns[BY_HIDDEN] * per_light
    factor = ONE + state[BARED, p] * bared - moved[0] * absorber[IRRADIANCE_SHIFT] - moved[1] * absorber[OZONE_SHIFT]
    for slot in range(IRRADIANCE_SHIFT, slots):
        factor += state[own + slot, p] * absorber[slot]
    factor = maximum(factor, f32(0.1))

    sigma = (so2 + state[SO2_CONTRAST, p] * so2_bands) * per_light
    clear = unsaturated(sigma * state[SO2, p], columns[SO2_SPREAD] * per_light)
    doubt = _SO2_DOUBT * weight[channel, p] * sigma * state[SO2, p] * clear * columns[SO2_PATH] * per_light
    used_weight[item, p] = weight[channel, p] / sqrt(ONE + doubt * doubt)

    scale = used_weight[item, p] / factor
    elastic = scale * (factor - state[own + OFFSET, p] * absorber[OFFSET]) * per_light
    linear, quadratic = ozone_1 / maximum(ozone_0, TINY), ozone_2 / maximum(ozone_0, TINY)
    absorption, absorption_t = ZERO, ZERO
    for layer in range(LAYERS):
        by_depth, t = elastic * columns[layer], sensed[0, layer, 0, p]
        jacobian[item, layer, p] = by_depth * (ONE + linear * t + quadratic * sensed[0, layer, 1, p])
        absorption, absorption_t = (
            absorption + by_depth * state[layer, p],
            absorption_t + by_depth * state[layer, p] * t,
        )
    jacobian[item, CLOUD_FRACTION, p] = elastic * columns[BY_CLOUD]
    jacobian[item, TEMPERATURE, p] = (linear * absorption + TWO * quadratic * absorption_t) * (
        ONE / TEMPERATURE_SCALE_K
    )
    by_so2_depth = -elastic * columns[SO2_PATH] * clear * clear
    jacobian[item, SO2, p] = by_so2_depth * sigma
    jacobian[item, SO2_CONTRAST, p] = by_so2_depth * so2_bands * per_light * state[SO2, p]
    jacobian[item, SO2_HEIGHT, p] = -elastic * columns[SO2_BY_HEIGHT] * sigma * clear * state[SO2, p]
    jacobian[item, BARED, p] = scale * bared
    absorber[ALBEDO] = columns[BY_ALBEDO] * elastic
    jacobian[item, FIRST_SLOT + ALBEDO, p] = absorber[ALBEDO]
    jacobian[item, FIRST_SLOT + ALBEDO_SLOPE, p] = absorber[ALBEDO] * from_centre
    for slot in range(IRRADIANCE_SHIFT, slots):
        jacobian[item, FIRST_SLOT + slot, p] = scale * absorber[slot]
    residual = measured[channel, p] - log(maximum(factor * light / sun, TINY))
    jacobian[item, jacobian.shape[1] - 1, p] = used_weight[item, p] * residual
