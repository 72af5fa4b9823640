"""What each row and column of the kernels' arrays holds. `plan.py` gives the arrays' shapes."""

from gpuprof_kernels.constants import LAYERS

# scene: one pixel's scalars. The two surfaces, ground and cloud, are solved as separate columns.
COS_SUN, COS_VIEW, COS_AZIMUTH, GROUND_HPA, CLOUD_HPA, CLOUD_ALBEDO, RADIANCE_347, STRATOSPHERE_LAYERS = range(8)
SCENE_SIZE = 8
SURFACES = 2

# state: ozone layers (DU), cloud fraction, then `slots` parameters for each window. The columns of
# `jacobian` are the same, for the channel's own window only, and its last column is the residual.
CLOUD_FRACTION = LAYERS
FIRST_SLOT = LAYERS + 1
SLOT_NAMES = (
    "albedo",
    "albedo_slope",
    "irradiance_shift",
    "ozone_shift",
    "ring",
    "offset",
    "slit_width",
    "slit_shape",
    "common_mode",
    "slit_width_slope",  # the last two exist only for first-order pseudo absorbers
    "slit_shape_slope",
)
ALBEDO, ALBEDO_SLOPE, IRRADIANCE_SHIFT, OZONE_SHIFT, RING, OFFSET, WIDTH, SHAPE, COMMON_MODE = range(9)
WIDTH_SLOPE, SHAPE_SLOPE = 9, 10
MAX_SLOTS = len(SLOT_NAMES)
MAX_WINDOWS = 4
MAX_STATE = FIRST_SLOT + MAX_WINDOWS * MAX_SLOTS

# optics: a wavelength at which radiative transfer is solved (a "node"). The first four are optical
# depths per DU: of ozone, as coefficients of 1, t and t^2 in scaled temperature, and of air.
OZONE_0, OZONE_1, OZONE_2, AIR, ANISOTROPY, FROM_CENTRE_NM, AIR_PER_NM, RAMAN_SHARE = range(8)
OPTICS_SIZE = 8
AMOUNTS = 4
NODE_BLOCK = 4  # nodes solved together, so that the air-mass matrix is read once for all four

# nodes: ln radiance at a node and its derivatives. Rows 0..23 are by the layers' ozone optical depth.
BY_CLOUD, BY_ALBEDO, LN_RADIANCE, BY_OZONE_0, BY_OZONE_1, BY_OZONE_2, BY_WAVELENGTH, RAMAN = range(LAYERS, LAYERS + 8)
NODE_SIZE = LAYERS + 8
REFINED = 5  # rows from LN_RADIANCE on that carry a node to the fine grid

# fine: a point of the fine grid. Columns from FINE_WEIGHTS on weight its two nodes' REFINED rows.
FINE_NM, FINE_SUN, FINE_OZONE, FINE_POSITION, FINE_RING, FINE_WEIGHTS = 0, 1, 2, 5, 6, 9
FINE_SIZE = FINE_WEIGHTS + 2 * REFINED
ORIGIN_NM = 320.0  # wavelengths are stored less this, for float32's sake
SLIT_CUTOFF = 8.0  # the slit is dropped where it falls under exp(-SLIT_CUTOFF)

# windows: half-open index ranges of each fitting window.
CHANNEL_START, CHANNEL_STOP, FINE_START, FINE_STOP = range(4)

# controls: scalars common to all pixels.
FINE_STEP_NM, CORRELATION_KM, COST_TOLERANCE, MAX_ITERATIONS = range(4)

# progress: where a pixel's iteration stands.
OUTCOME, ITERATIONS, COST = range(3)
PROGRESS_SIZE = 3
RUNNING, CONVERGED, CAPPED, FAILED = range(4)

# layers: the retrieval layers' mean temperature, and their bottom, middle and top altitudes (km).
LAYER_K, BOTTOM_KM, MIDDLE_KM, TOP_KM = range(4)

# errors: rows for the state elements, preceded by these columns; noise in column 0, solution in 1.
TOTAL, STRATOSPHERE, TROPOSPHERE, FIRST_ELEMENT = range(4)

NORMAL_BLOCK = 4  # the normal matrix is summed in squares of this side
