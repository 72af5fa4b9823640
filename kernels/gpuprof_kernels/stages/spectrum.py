"""From the nodes to the instrument's channels: refinement, slit convolution and pseudo absorbers."""

from gpuprof_kernels import layout
from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.layout import (
    ALBEDO,
    ALBEDO_SLOPE,
    BY_ALBEDO,
    BY_CLOUD,
    BY_OZONE_0,
    COMMON_MODE,
    COS_SUN,
    COS_VIEW,
    FINE_NM,
    FINE_OZONE,
    FINE_POSITION,
    FINE_RING,
    FINE_START,
    FINE_STEP_NM,
    FINE_STOP,
    FINE_SUN,
    FINE_WEIGHTS,
    FIRST_SLOT,
    IRRADIANCE_SHIFT,
    LN_RADIANCE,
    MAX_SLOTS,
    OFFSET,
    OZONE_SHIFT,
    RAMAN,
    REFINED,
    RING,
    SHAPE,
    SHAPE_SLOPE,
    WIDTH,
    WIDTH_SLOPE,
)
from gpuprof_kernels.primitives import (
    HALF,
    ONE,
    TINY,
    ZERO,
    Field1,
    Field2,
    Field3,
    Index1,
    Index2,
    Real,
    Table1,
    Table2,
    absolute,
    exp,
    f32,
    highest,
    log,
    lowest,
    maximum,
    scratch,
    where,
)
from gpuprof_kernels.stages.estimation import slot_count

_CUTOFF = f32(layout.SLIT_CUTOFF)
_NODE_COLUMNS = BY_ALBEDO + 1


def refine(
    point: int,
    p: int,
    scene: Field1,
    fine: Table2,  # (point, FINE_SIZE)
    fine_node: Index1,  # the node at or before each point
    nodes: Field2,
    spectrum: Field2,  # (point, 2): radiance times the sun, and the same for the change that Raman scattering makes
) -> None:
    """Bak et al. (2024) equation 7, from both neighbouring nodes, so that it holds to third order between them."""
    node, ln_radiance = fine_node[point], ZERO
    for side in range(2):
        for k in range(REFINED):
            ln_radiance += fine[point, FINE_WEIGHTS + side * REFINED + k] * nodes[node + side, LN_RADIANCE + k, p]
    light = exp(ln_radiance) * fine[point, FINE_SUN]

    # Raman light crossed the ozone on its way in at another wavelength; `depth` is that way's column.
    right = fine[point, FINE_POSITION]
    left = ONE - right
    raman = left * nodes[node, RAMAN, p] + right * nodes[node + 1, RAMAN, p]
    depth = -(left * nodes[node, BY_OZONE_0, p] + right * nodes[node + 1, BY_OZONE_0, p])
    depth *= scene[COS_VIEW, p] / (scene[COS_VIEW, p] + scene[COS_SUN, p])
    filling = fine[point, FINE_RING] - depth * (fine[point, FINE_RING + 1] - HALF * depth * fine[point, FINE_RING + 2])
    spectrum[point, 0, p], spectrum[point, 1, p] = light, light * raman * filling


def _slit(offset_nm: Real, per_width: Real, shape: Real) -> tuple[Real, Real, Real, Real]:
    """The super-Gaussian exp(-|offset / w|^k) (Bak et al. 2019, equation 1), and its derivatives.

    Those by the centre and by w lack their common factor k / w; that by k lacks its minus sign.
    """
    x = maximum(absolute(offset_nm) * per_width, TINY)
    ln_x = log(x)
    power_over_x = exp((shape - ONE) * ln_x)
    power = power_over_x * x
    value = where(power < _CUTOFF, exp(-power), ZERO)
    by_width = value * power
    return value, value * where(offset_nm < ZERO, -power_over_x, power_over_x), by_width, by_width * ln_x


def convolve(
    item: int,
    p: int,
    controls: Table1,
    windows: Index2,
    window_centres: Table1,
    channels: Index2,  # (item, 2): a channel, and its window
    fine: Table2,
    fine_node: Index1,
    node_point: Index1,  # the fine point at which each node lies
    wavelength: Field1,
    slit: Field2,  # (window, 2): width in nm, and shape
    common_mode: Field1,
    measured: Field1,  # ln(radiance / irradiance)
    weight: Field1,  # 1 / its error; 0 leaves the channel out
    sensed: Field3,
    state: Field1,
    nodes: Field2,
    spectrum: Field2,
    ring: Field1,
    jacobian: Field2,  # (column, item), times `weight`
) -> None:
    """One channel's residual in ln(slit * (radiance x sun) / slit * sun), and its derivatives."""
    channel, window = channels[item, 0], channels[item, 1]
    centre = wavelength[channel, p]
    per_width, shape = ONE / slit[window, 0, p], slit[window, 1, p]
    reach = slit[window, 0, p] * exp(log(_CUTOFF) / shape)
    start, per_step = windows[window, FINE_START], ONE / controls[FINE_STEP_NM]
    first = start + max(lowest((centre - reach - fine[start, FINE_NM]) * per_step + f32(0.99)), 0)
    stop = min(
        start + highest((centre + reach - fine[start, FINE_NM]) * per_step + f32(1.01)), windows[window, FINE_STOP]
    )

    columns = scratch(_NODE_COLUMNS, f32)
    for column in range(_NODE_COLUMNS):
        columns[column] = ZERO
    area, area_by_width, area_by_shape, sun, sun_by_shift = ZERO, ZERO, ZERO, ZERO, ZERO
    light, by_shift, by_width, by_shape, raman = ZERO, ZERO, ZERO, ZERO, ZERO
    ozone_0, ozone_1, ozone_2 = ZERO, ZERO, ZERO
    for node in range(fine_node[first], fine_node[stop - 1] + 1):
        # The derivatives are linear between two nodes, so each stretch needs only two moments of the light.
        plain, plain_right, absorbed, absorbed_right = ZERO, ZERO, ZERO, ZERO
        for point in range(max(first, node_point[node]), min(stop, node_point[node + 1])):
            value, shifted, widened, shaped = _slit(fine[point, FINE_NM] - centre, per_width, shape)
            here = spectrum[point, 0, p]
            area, area_by_width, area_by_shape = area + value, area_by_width + widened, area_by_shape + shaped
            sun, sun_by_shift = sun + value * fine[point, FINE_SUN], sun_by_shift + shifted * fine[point, FINE_SUN]
            by_shift, by_width, by_shape = (
                by_shift + shifted * here,
                by_width + widened * here,
                by_shape + shaped * here,
            )
            raman += value * spectrum[point, 1, p]
            seen, right = value * here, fine[point, FINE_POSITION]
            plain, plain_right = plain + seen, plain_right + seen * right
            absorbed += seen * fine[point, FINE_OZONE]
            absorbed_right += seen * (fine[point, FINE_OZONE] * right)
            ozone_1, ozone_2 = (
                ozone_1 + seen * fine[point, FINE_OZONE + 1],
                ozone_2 + seen * fine[point, FINE_OZONE + 2],
            )
        light, ozone_0 = light + plain, ozone_0 + absorbed
        for layer in range(LAYERS):
            columns[layer] += (absorbed - absorbed_right) * nodes[node, layer, p]
            columns[layer] += absorbed_right * nodes[node + 1, layer, p]
        for column in range(BY_CLOUD, _NODE_COLUMNS):
            columns[column] += (plain - plain_right) * nodes[node, column, p] + plain_right * nodes[node + 1, column, p]

    # Pseudo absorbers: relative changes of the radiance, linear in their parameters. The slit's act on
    # the radiance alone (Bak et al. 2019, equations 4 and 9); the ozone shift moves the irradiance too.
    per_light, per_area, from_centre = ONE / light, ONE / area, centre - window_centres[window]
    absorber = scratch(MAX_SLOTS, f32)
    absorber[IRRADIANCE_SHIFT] = shape * per_width * by_shift * per_light
    absorber[OZONE_SHIFT] = absorber[IRRADIANCE_SHIFT] - shape * per_width * sun_by_shift / sun
    absorber[RING] = ring[channel, p] = raman * per_light
    absorber[OFFSET] = area * per_light
    absorber[WIDTH] = shape * per_width * (by_width * per_light - area_by_width * per_area)
    absorber[SHAPE] = area_by_shape * per_area - by_shape * per_light
    absorber[COMMON_MODE] = common_mode[channel, p]
    absorber[WIDTH_SLOPE], absorber[SHAPE_SLOPE] = absorber[WIDTH] * from_centre, absorber[SHAPE] * from_centre
    slots = slot_count(state, windows)
    own, factor = FIRST_SLOT + window * slots, ONE
    for slot in range(IRRADIANCE_SHIFT, slots):
        factor += state[own + slot, p] * absorber[slot]
    factor = maximum(factor, f32(0.1))

    scale = weight[channel, p] / factor
    elastic = scale * (factor - state[own + OFFSET, p] * absorber[OFFSET]) * per_light
    linear, quadratic = ozone_1 / maximum(ozone_0, TINY), ozone_2 / maximum(ozone_0, TINY)
    for layer in range(LAYERS):
        relative = ONE + linear * sensed[0, layer, 0, p] + quadratic * sensed[0, layer, 1, p]
        jacobian[layer, item, p] = elastic * columns[layer] * relative
    jacobian[BY_CLOUD, item, p] = elastic * columns[BY_CLOUD]
    absorber[ALBEDO] = columns[BY_ALBEDO] * elastic
    jacobian[FIRST_SLOT + ALBEDO, item, p] = absorber[ALBEDO]
    jacobian[FIRST_SLOT + ALBEDO_SLOPE, item, p] = absorber[ALBEDO] * from_centre
    for slot in range(IRRADIANCE_SHIFT, slots):
        jacobian[FIRST_SLOT + slot, item, p] = scale * absorber[slot]
    residual = measured[channel, p] - log(maximum(factor * light / sun, TINY))
    jacobian[jacobian.shape[0] - 1, item, p] = weight[channel, p] * residual
