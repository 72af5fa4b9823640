"""From scenes to all that the total-ozone retrieval takes of them, under its names in the Level 2 file."""

import math

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import within
from gpuprof.core.errors import InputError
from gpuprof.core.flags import Reason
from gpuprof.core.labelled import Labelled
from gpuprof.core.settings import Settings
from gpuprof.forward import atmosphere, channels, column
from gpuprof.reference import climatology
from gpuprof.retrieval.total_ozone import band_pass
from gpuprof.retrieval.total_ozone.standard_profiles import UMKEHR_LN_HPA
from gpuprof_kernels.constants import BRIGHTEST_PER_SR
from gpuprof_kernels.job import Backend
from gpuprof_kernels.total_ozone import plan
from gpuprof_kernels.total_ozone.layout import AEROSOL_CHANNEL, CHANNELS_NM, OZONE_CHANNEL, REFLECTIVITY_CHANNEL

Observations = dict[str, NDArray]
NAMES = (
    *("time", "latitude", "solar_zenith_angle", "viewing_zenith_angle", "relative_azimuth_angle"),
    *("surface_pressure", "cloud_pressure", "surface_albedo", "layer_temperature"),
    *("n_value", "slit_width", "slit_shape", "sample_spacing"),
)
_MARGIN_STEPS, _MARGIN_NM = 5, 1.3  # the farthest that a cubic's samples can lie from its point
_ZONES_PER_DEGREE = 4


def ranges_nm(broad: bool, spacing_nm: float = 0.45) -> NDArray:
    """The wavelengths (channel, 2) that each channel may use."""
    reach = band_pass.sides(broad) * spacing_nm + max(_MARGIN_STEPS * spacing_nm, _MARGIN_NM)
    return np.array(CHANNELS_NM)[:, None] + np.outer(reach, [-1, 1])


def _essential(settings: Settings) -> list[int]:
    """The first two steps can do without the aerosol's channel."""
    return [OZONE_CHANNEL, REFLECTIVITY_CHANNEL, *[AEROSOL_CHANNEL] * (not settings.total_ozone.two_steps)]


def seasons(time: NDArray, latitude_deg: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The distinct pairs of day (as a month) and narrow zone, and each pixel's pair, to look up climatologies once."""
    zones, day = 180 * _ZONES_PER_DEGREE, time.astype("M8[D]").astype(int)
    zone = np.minimum((latitude_deg + 90) * _ZONES_PER_DEGREE, zones - 1).astype(int)
    pairs, index = np.unique(day * zones + zone, return_inverse=True)
    noon = (pairs // zones).astype("M8[D]") + np.timedelta64(12, "h")
    return atmosphere.month_of_year(noon), (pairs % zones + 0.5) / _ZONES_PER_DEGREE - 90, index


def _spacing_nm(wavelength_nm: NDArray) -> NDArray:
    """The least distance between samples near the reflectivity channel; infinite where there are none."""
    near = np.where(np.abs(wavelength_nm - CHANNELS_NM[REFLECTIVITY_CHANNEL]) < 1.5, wavelength_nm, np.nan)
    steps = np.diff(near)
    return np.min(steps, axis=1, where=steps > 0, initial=np.inf)


def _centroids_nm(scenes: Labelled, band: int) -> NDArray | float:
    """(pixel, 1). The tables' slits are symmetric, and to first order a lopsided one only moves its wavelength."""
    if "slit_asymmetry" not in scenes:
        return 0.0
    shapes, index = np.unique(
        np.nan_to_num(scenes["slit_shape"].values[:, band]).clip(1, 10).round(2), return_inverse=True
    )
    factor = np.array([2 * math.gamma(2 / shape) / math.gamma(1 / shape) for shape in shapes.tolist()])
    return (factor[index] * scenes["slit_asymmetry"].values[:, band])[:, None]


def _spectral_inputs(scenes: Labelled, settings: Settings) -> tuple[NDArray, dict[str, NDArray], NDArray]:
    """The kernels' `channel_samples` and their inputs, and the band pass (pixel, 3). One band gives every channel."""
    wavelength, band = scenes["wavelength"].values, scenes["channel_band"].values
    low, high, broad = np.fmin.reduce(wavelength), np.fmax.reduce(wavelength), settings.total_ozone.band == "broad"

    def reaching(start_nm: float, stop_nm: float) -> NDArray:
        return (high >= start_nm) & (low <= stop_nm)

    chosen = np.bincount(band, reaching(CHANNELS_NM[0], CHANNELS_NM[-1])).argmax()
    own, seen = band == chosen, within(low, 1, 1e4) & within(high, 1, 1e4)
    essential = np.take(CHANNELS_NM, _essential(settings))
    for centre in essential:
        if seen.all() and not (own & reaching(centre - 1, centre + 1)).any():
            raise InputError(
                f"total ozone needs {' and '.join(map(str, essential))} nm in one band, "
                f"and has nothing near {centre} nm; the channels span {low.min():g}-{high.max():g} nm"
            )
    middle = CHANNELS_NM[REFLECTIVITY_CHANNEL]
    spacing = _spacing_nm(wavelength[:, own & reaching(middle - 1.5, middle + 1.5)])
    passes = np.column_stack([scenes["slit_width"].values[:, chosen], scenes["slit_shape"].values[:, chosen], spacing])
    passes = np.maximum(np.round(passes / band_pass.ROUNDING), [0, 0, 1]) * band_pass.ROUNDING

    centroid_nm = _centroids_nm(scenes, int(chosen))
    widest = np.max(passes[:, 2], where=passes[:, 2] <= band_pass.MAX_SPACING_NM, initial=0)
    needed = np.array([own & reaching(*ends) for ends in ranges_nm(broad, widest)])
    columns = np.flatnonzero(needed.any(axis=0)) if needed.any() else np.zeros(1, int)
    needed = needed[:, columns]
    samples = [needed.argmax(axis=1), (columns.size - needed[:, ::-1].argmax(axis=1)) * needed.any(axis=1)]
    with np.errstate(over="ignore"):
        inputs = {
            "sample_nm": (wavelength.take(columns, axis=1) + centroid_nm).astype("f4", copy=False),
            "sample_ratio": scenes["normalized_radiance"].values.take(columns, axis=1).astype("f4", copy=False),
            "sample_step": np.fmin(passes[:, 2:], band_pass.MAX_SPACING_NM),
        }
    return np.column_stack([*samples, band_pass.sides(broad)]), inputs, passes


def _shortfall(sample_ratio: NDArray) -> NDArray:
    """The reasons of pixels that lack an essential channel."""
    negative, saturated = (
        np.mean(spoilt, axis=1) > 0.3 for spoilt in (sample_ratio <= 0, sample_ratio > BRIGHTEST_PER_SR)
    )
    return Reason.TOO_FEW_CHANNELS | negative * Reason.NEGATIVE_RADIANCE | saturated * Reason.SATURATED


def observe(scenes: Labelled, settings: Settings, backend: Backend) -> tuple[Observations, NDArray, dict[str, str]]:
    """Every pixel's observations and flags, and what stood in for variables that the scenes lack."""
    normals = climatology.load(settings.data.climatology)
    ground = atmosphere.surfaces(scenes, settings)
    if ground.met is None:
        located = ground.flags & Reason.BAD_GEOLOCATION == 0
        time = np.where(located, scenes["time"].values, np.datetime64("2010-01-01", "ns"))
        month, latitude, index = seasons(time, np.where(located, scenes["latitude"].values, 0))
        met = column.met_rows(normals.met_hpa, normals.temperature_k(month, latitude))[index]
    else:
        met = column.met_rows(*ground.met)

    samples, inputs, passes = _spectral_inputs(scenes, settings)
    tables = {"channel_nm": np.array(CHANNELS_NM), "channel_samples": samples, "umkehr_ln_hpa": UMKEHR_LN_HPA}
    measured = plan.measure(backend, tables, inputs | {"met": met})

    sound = channels.sound_slits(passes[:, :2], band_pass.STEP_NM) & ~within(
        passes[:, 2], band_pass.MAX_SPACING_NM + 1e-6, 9
    )
    flags = ground.flags | np.where(sound, 0, Reason.BAD_INSTRUMENT)
    short = np.isnan(measured["n_value"][:, _essential(settings)]).any(axis=1) | np.isinf(passes[:, 2])
    flags[short] |= _shortfall(inputs["sample_ratio"][short])
    observations = {name: scenes[name].values for name in NAMES[:5]} | {
        "surface_pressure": ground.surface_hpa,
        "cloud_pressure": ground.cloud_hpa,
        "surface_albedo": ground.albedo,
        "layer_temperature": measured["umkehr_k"],
        "n_value": measured["n_value"],
        **dict(zip(NAMES[-3:], passes.T)),
    }
    return observations, flags, ground.stand_ins
