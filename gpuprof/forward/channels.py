"""Which of the scenes' channels the kernels see, and the spectral tables that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import within
from gpuprof.core.errors import InputError
from gpuprof.core.flags import Reason
from gpuprof.core.labelled import Labelled
from gpuprof.core.settings import Settings
from gpuprof.forward import sampling
from gpuprof.reference import correction_table as table_format
from gpuprof_kernels.profile import layout, plan

_SHAPES, _MAX_ASYMMETRY = (1.0, 10.0), 0.5  # the second of the width
_MAX_REACH_NM = 4.5  # of a slit; the fine grid's margin beyond the table's range
_CALIBRATION_NM = 5.0  # errors of calibration are alike over about twice this distance
_ROUGH_CHANNEL_STEP = 4  # among those that are fitted
_RUN = 32  # channels that `sum_normal` sums at a time
_NEAR_MISFIT = 1.7e5  # at a tolerance of 1. From further off, a second rough step mostly spares a full one
_MAX_SPREAD_NM = 10.0  # of one channel, among an instrument's rows
MIN_WIDTH_STEPS = 1.1  # a narrower slit falls between the fine grid's points


@dataclass(frozen=True)
class Channels:
    """The channels of each window, side by side. A window takes them from one band."""

    windows_nm: Sequence[tuple[float, float]]
    columns: NDArray  # (channel,) indices into the scenes' channels
    numbers: NDArray  # (channel,) counted within each one's band, so that thinning does not depend on the bands' order
    bounds: NDArray  # (window, 2) half-open ranges of `columns`
    typical_nm: NDArray  # (channel,), inside the window
    slit: NDArray  # (pixel, window, 3): width, shape and asymmetry
    sound: NDArray  # (pixel, window): whether the slit is
    flags: NDArray

    @property
    def window(self) -> NDArray:
        return np.repeat(np.arange(len(self.bounds)), np.diff(self.bounds)[:, 0])


def _reach_nm(slit: NDArray) -> NDArray:
    return (slit[..., 0] + np.abs(slit[..., 2:]).sum(axis=-1)) * layout.SLIT_CUTOFF ** (1 / slit[..., 1])


def sound_slits(slit: NDArray, step_nm: float) -> NDArray:
    """Whether a grid of this step can follow each width and shape, and asymmetry if there is one."""
    with np.errstate(all="ignore"):
        sound = within(slit[..., 1], *_SHAPES) & (slit[..., 0] >= MIN_WIDTH_STEPS * step_nm)
        sound &= np.abs(slit[..., 2:]).sum(axis=-1) <= _MAX_ASYMMETRY * slit[..., 0]
        return sound & (_reach_nm(slit) <= _MAX_REACH_NM)


def expendable(windows_nm: Sequence[tuple[float, float]], settings: Settings) -> NDArray:
    """The windows that a retrieval can do without: those of UV1, if there is one in UV2."""
    in_uv1 = np.mean(windows_nm, axis=1) < settings.fit.uv2_start_nm
    return in_uv1 & ~in_uv1.all() & settings.fit.uv2_only


def extents_nm(scenes: Labelled) -> NDArray:
    """Each channel's least and greatest wavelength, (2, channel). Those beyond the table are taken for damage."""
    wavelength = scenes["wavelength"].values
    ends = np.array([np.fmin.reduce(wavelength), np.fmax.reduce(wavelength)], float)
    if (wide := np.flatnonzero(ends[1] - ends[0] > _MAX_SPREAD_NM)).size:
        sane = np.where(within(wavelength[:, wide], *sampling.RANGE_NM), wavelength[:, wide], np.nan)
        ends[:, wide] = np.fmin.reduce(sane), np.fmax.reduce(sane)
    return ends


def thinned(numbers: NDArray, settings: Settings) -> list[NDArray]:
    """Whether each is kept if it lies below `fit.hartley_end_nm`, and if above."""
    return [numbers % step == 0 for step in settings.fit.channel_steps]


def select(
    scenes: Labelled,
    extent_nm: NDArray,
    windows_nm: Sequence[tuple[float, float]],
    settings: Settings,
    bands: Sequence[int] | None = None,
) -> Channels:
    """Without `bands` the windows are the fit's, and are thinned as it says.

    Each takes the band that `coverage` gave it or, with settings that it has not seen, the one with most channels.
    """
    known, wavelength, band = (
        settings.window_bands if bands is None else bands,
        scenes["wavelength"].values,
        scenes["channel_band"].values,
    )
    spared = expendable(windows_nm, settings) & (bands is None)
    numbers = np.cumsum(band[:, None] == np.arange(band.max() + 1), axis=0)[np.arange(band.size), band] - 1
    columns, typical, chosen = [], [], []
    for window, (low, high) in enumerate(windows_nm):
        covered = (extent_nm[0] <= high) & (extent_nm[1] >= low)
        chosen.append(known[window] if known else int(np.bincount(band, covered).argmax()))
        own = np.flatnonzero((band == chosen[-1]) & covered)
        if bands is None:
            below, above = thinned(numbers[own], settings)
            hartley = settings.fit.hartley_end_nm
            own = own[below & (extent_nm[0, own] < hartley) | above & (extent_nm[1, own] >= hartley)]
        columns.append(own)
        typical.append(extent_nm[:, own].clip(low, high).mean(axis=0))
        if not (own.size or spared[window]) and (seen := wavelength[wavelength > 0]).size:
            raise InputError(
                f"no channel lies in the window {low:g}-{high:g} nm; they span {seen.min():g}-{seen.max():g} nm"
            )

    width, shape = scenes["slit_width"].values, scenes["slit_shape"].values
    asymmetry = scenes["slit_asymmetry"].values if "slit_asymmetry" in scenes else np.zeros(width.shape)
    slit = np.stack([width, shape, asymmetry], axis=2, dtype="f4")[:, chosen]
    sound = sound_slits(slit, settings.forward.fine_step_nm)
    slit[~sound] = 0.3, 2.0, 0.0
    edges, flags = np.cumsum([0, *map(len, columns)]), np.where((sound | spared).all(axis=1), 0, Reason.BAD_INSTRUMENT)
    bounds = np.column_stack([edges[:-1], edges[1:]])
    taken = np.concatenate(columns)
    return Channels(windows_nm, taken, numbers[taken], bounds, np.concatenate(typical), slit, sound, flags)


def _spectral_tables(
    channels: Channels, taken: NDArray, stride: int, grid: sampling.Sampling, slots: int
) -> dict[str, NDArray]:
    """`stride` is about that of the `taken` channels' numbers. Runs go by those, whatever else a block holds."""
    reach = _reach_nm(channels.slit).max(axis=0) + 2 * sampling.MAX_SHIFT_NM
    needed = [(low - margin, high + margin) for (low, high), margin in zip(channels.windows_nm, reach)]
    tables = sampling.window_tables(grid, channels.windows_nm, needed, slots)
    tables["windows"] = np.hstack([np.searchsorted(taken, channels.bounds), tables.pop("fine_bounds")])
    window = channels.window[taken]
    run = window * (channels.numbers.max(initial=0) + 1) + channels.numbers[taken] // (_RUN * stride)
    return tables | {"channels": np.column_stack([taken, window, np.searchsorted(run, run, "right")])}


def _controls(settings: Settings) -> NDArray:
    fit, apriori = settings.fit, settings.apriori
    values = {
        layout.FINE_STEP_NM: settings.forward.fine_step_nm,
        layout.CORRELATION_KM: apriori.correlation_km,
        layout.COST_TOLERANCE: fit.cost_tolerance,
        layout.MAX_ITERATIONS: fit.max_iterations,
        layout.LAYERED_SHARE: apriori.layered_share,
        layout.MAX_SHIFT_NM: sampling.MAX_SHIFT_NM * fit.exact_shifts,
        layout.SPIKE_SIGMAS: fit.spike_sigmas,
        layout.TEMPERATURE_ERROR_K: apriori.temperature_error_k,
        layout.SO2_ERROR_DU: apriori.so2_error_du,
        layout.CALIBRATION_NM: _CALIBRATION_NM,
        layout.NEAR_MISFIT: 0,
    }
    return np.array([values[index] for index in range(len(values))])


def rough_tables(channels: Channels, slots: int, settings: Settings) -> dict[str, NDArray]:
    """Those of the first iteration, which only has to find a good place at which to linearise the second."""
    (below, above), thinning = settings.fit.channel_steps, min(settings.fit.channel_steps)
    starts_below, ends_below = np.transpose(channels.windows_nm) < settings.fit.hartley_end_nm
    steps = np.lcm(np.where(starts_below, below, 1), np.where(ends_below, 1, above))  # fitted throughout each window
    least = _ROUGH_CHANNEL_STEP * thinning
    taken = np.flatnonzero(channels.numbers % (steps * -(-least // steps))[channels.window] == 0)
    tables = _spectral_tables(channels, taken, least, sampling.for_settings(settings, rough=True), slots)
    tables["controls"] = _controls(settings)
    tables["controls"][layout.COST_TOLERANCE] = 0  # it is never the last
    if settings.fit.max_iterations > 2:
        tables["controls"][layout.NEAR_MISFIT] = _NEAR_MISFIT * settings.fit.cost_tolerance**0.5 / thinning
    return {plan.ROUGH + name: table for name, table in tables.items()}


def tables_for(channels: Channels, slots: int, settings: Settings) -> dict[str, NDArray]:
    forward, data = settings.forward, settings.data
    grid = sampling.for_settings(settings)
    tables = _spectral_tables(channels, np.arange(channels.columns.size), min(settings.fit.channel_steps), grid, slots)
    tables["controls"] = _controls(settings)
    return tables | table_format.load(data.correction_table).for_kernels(applied=forward.correction != "none")


def tile_order(channels: Channels, usable: NDArray) -> NDArray:
    """The usable pixels, with those of one detector row together, so that neighbours read the same fine points."""
    pixels = np.flatnonzero(usable)
    return pixels[np.argsort(channels.slit[pixels, 0, 0], kind="stable")]
