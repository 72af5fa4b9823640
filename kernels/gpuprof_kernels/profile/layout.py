"""What each row and column of the kernels' arrays holds. `shapes.py` gives the arrays' shapes."""

from gpuprof_kernels.constants import LAYERS

# scene: one pixel's scalars. The two surfaces, ground and cloud, are solved as separate columns.
COS_SUN, COS_VIEW, COS_AZIMUTH, GROUND_HPA, CLOUD_HPA, CLOUD_ALBEDO, STRATOSPHERE_LAYERS = range(7)
# Brightness that the input does not explain is snow if the lowest layer is colder than SNOW_BELOW_K; SNOW is then 1.
SNOW_BELOW_K, SNOW, CLOUD_ERROR_DU, CALIBRATION_ERROR = range(7, 11)
SCENE_SIZE = 11
SURFACES = 2

# bands: narrow ranges, outside the windows, whose mean radiances give the reflectivity and the aerosol index.
REFLECTIVITY_BAND, SHORT_BAND, LONG_BAND = range(3)
BANDS = 3

# state: ozone layers (DU), then SHARED_NAMES, then `slots` parameters for each window. The columns of `jacobian` are
# the same, for the channel's own window only, and its last column is the residual.
SHARED_NAMES = (
    "cloud_fraction",
    "cloud_pressure",  # as the DU that an error in it lays bare, to first order
    "temperature",  # K, added at every height
    "so2",  # DU
    "so2_height",  # ln hPa
    "so2_contrast",  # relative change in the depth of its bands, which varies with temperature
)
CLOUD_FRACTION, BARED, TEMPERATURE, SO2, SO2_HEIGHT, SO2_CONTRAST, FIRST_SLOT = range(LAYERS, LAYERS + 7)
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

# unknowns: the elements that a step solves for, ozone first, so that those held fixed cost nothing. For each, its place
# in the state, its column of `jacobian`, and the half-open range of the windows that depend on it.
ELEMENT, COLUMN, WINDOW_START, WINDOW_STOP = range(4)
UNKNOWN_SIZE = 4

# optics: a wavelength at which radiative transfer is solved (a "node"). The first four are optical
# depths per DU: of ozone, as coefficients of 1, t and t^2 in scaled temperature, and of air.
OZONE_0, OZONE_1, OZONE_2, AIR, ANISOTROPY, FROM_CENTRE_NM, AIR_PER_NM, RAMAN_SHARE = range(8)
OPTICS_SIZE = 8
AMOUNTS = 4
NODE_BLOCK = 2  # nodes solved together. More would read the air masses less often, but need more of a GPU's stack

# nodes: ln radiance at a node and its derivatives. Rows 0..23 are by the layers' ozone optical depth, and so is
# BY_HIDDEN, for ozone just above the cloud. SO2_PATH is the plume's air-mass factor, SO2_BY_HEIGHT its derivative,
# and SO2_SPREAD the variance of the photons' paths through the plume over their mean.
BY_HIDDEN, BY_CLOUD, BY_ALBEDO, SO2_PATH, SO2_BY_HEIGHT, SO2_SPREAD = range(LAYERS, LAYERS + 6)
LN_RADIANCE, BY_OZONE_0, BY_OZONE_1, BY_OZONE_2, BY_WAVELENGTH, RAMAN = range(LAYERS + 6, LAYERS + 12)
NODE_SIZE = LAYERS + 12
REFINED = 5  # rows from LN_RADIANCE on that carry a node to the fine grid

# fine: a point of the fine grid. FINE_OZONE starts its three coefficients, times the sum of the weights of its two
# nodes' derivatives by optical depth, and FINE_OZONE_RIGHT is the second node's part of the first. Columns from
# FINE_WEIGHTS on weight the nodes' REFINED rows. FINE_SUN starts a polynomial, in nm, for the sun beside the point.
FINE_NM, FINE_OZONE, FINE_OZONE_RIGHT, FINE_SO2, FINE_SO2_BANDS, FINE_POSITION = 0, 1, 4, 5, 6, 7
FINE_RING, FINE_WEIGHTS = 8, 11
FINE_SUN, SUN_TERMS = FINE_WEIGHTS + 2 * REFINED, 7
FINE_SIZE = FINE_SUN + SUN_TERMS

# spectrum: at each fine point, radiance times the sun, the change that Raman scattering makes to that, the sun as the
# irradiance saw it, and that sun's derivative by wavelength.
LIGHT, RAMAN_LIGHT, SUNLIGHT, SUN_SLOPE = range(4)
ORIGIN_NM = 320.0  # wavelengths are stored less this, for float32's sake
SLIT_CUTOFF = 8.0  # the slit is dropped where it falls under exp(-SLIT_CUTOFF)

# windows: half-open index ranges of each fitting window.
CHANNEL_START, CHANNEL_STOP, FINE_START, FINE_STOP = range(4)

# channels: one of the job's channels, its window, and the row at which its run of neighbours ends.
CHANNEL, WINDOW, RUN_STOP = range(3)

# controls: scalars common to all pixels.
FINE_STEP_NM, CORRELATION_KM, COST_TOLERANCE, MAX_ITERATIONS, LAYERED_SHARE = range(5)
MAX_SHIFT_NM, SPIKE_SIGMAS, TEMPERATURE_ERROR_K, SO2_ERROR_DU, CALIBRATION_NM, NEAR_MISFIT = range(5, 11)

# progress: where a pixel's iteration stands.
OUTCOME, ITERATIONS, COST = range(3)
PROGRESS_SIZE = 3
RUNNING, CONVERGED, CAPPED, FAILED, WAITING = range(5)  # the last while others take a second rough step

# layers: the retrieval layers' mean temperature, and their bottom, middle and top altitudes (km).
LAYER_K, BOTTOM_KM, MIDDLE_KM, TOP_KM = range(4)

# errors: rows for the state elements, preceded by these columns; noise in column 0, solution in 1.
TOTAL, STRATOSPHERE, TROPOSPHERE, FIRST_ELEMENT = range(4)

# budget: for each column of ozone, its error from each of these.
FROM_TEMPERATURE, FROM_CLOUD, FROM_CALIBRATION = range(3)

# information: of the ozone layers. DISTANCE is the a priori's part of the cost.
FREEDOM, SHANNON, DISTANCE = range(3)

# fit: for each window, the rms residual in percent and in measurement errors, and the channels dropped as spikes.
PERCENT, RMSE, SPIKES = range(3)

# summary: the columns TOTAL, STRATOSPHERE and TROPOSPHERE, then these. SUNK is how much further the troposphere
# lies above its a priori than the layers that sulfate fills, in a priori errors. UNSOUND is NaN if any error is.
LOW_FREEDOM, LEAST_LAYER, SUNK, UNSOUND = range(3, 7)
SUMMARY_SIZE = 7

NORMAL_ROWS, NORMAL_COLUMNS = 3, 4  # the normal matrix is summed in such blocks, which just fit AVX2's 16 registers
