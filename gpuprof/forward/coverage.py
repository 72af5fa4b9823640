"""Suiting the settings to an input's bands. It is done once for each input, so that no result depends on the blocks."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import within
from gpuprof.core.labelled import Labelled
from gpuprof.core.limits import LIMITS
from gpuprof.core.settings import SHORT_REFLECTIVITY_NM, Fit, Settings, split_element
from gpuprof.forward.bands import HALF_WIDTH_NM
from gpuprof.forward.channels import MIN_WIDTH_STEPS
from gpuprof_kernels.profile.intake import MIN_CHANNELS
from gpuprof_kernels.profile.layout import MAX_WINDOWS, SLOT_NAMES

_PLAUSIBLE_NM = 100.0, 3000.0
_ROUNDING_NM = 0.5  # of a wavelength chosen here, so that an instrument's files get the same one
_SLIVER_NM = 2.0  # a window's end this narrow is not worth state elements of its own
_NARROWEST_ROW = 0.9  # its slit's width, over the typical one
_FINEST_STEP_NM = 0.02
_log = logging.getLogger(__name__)


class Band(NamedTuple):
    """As a typical pixel has it."""

    wavelength_nm: NDArray  # ascending
    slit_width_nm: float

    def channels_in(self, low_nm: float, high_nm: float) -> int:
        return int(np.count_nonzero(within(self.wavelength_nm, low_nm, high_nm)))


class _Part(NamedTuple):
    low_nm: float
    high_nm: float
    band: int


def describe(scenes: Labelled) -> dict[int, Band]:
    """The bands for which any of these pixels has wavelengths."""
    wavelength, channel_band = scenes["wavelength"].values, scenes["channel_band"].values
    known, bands = within(wavelength, *_PLAUSIBLE_NM), {}
    for number in np.unique(channel_band[known.any(axis=0)]).tolist():
        own = (channel_band == number) & known.any(axis=0)
        ordered = np.sort(np.where(known[:, own], wavelength[:, own], np.inf), axis=0)
        medians = ordered[known[:, own].sum(axis=0) // 2, np.arange(ordered.shape[1])]
        widths = scenes["slit_width"].values[:, number]
        width = float(np.median(widths[widths > 0])) if (widths > 0).any() else np.inf
        bands[number] = Band(np.sort(medians).astype(float), width)
    return bands


def beyond_table(bands: Mapping[int, Band]) -> str:
    """What to say of channels that the forward model cannot give, if there are any."""
    total = sum(band.wavelength_nm.size for band in bands.values())
    beyond = total - sum(band.channels_in(*LIMITS.wavelength_nm) for band in bands.values())
    span = "{:g}-{:g} nm".format(*LIMITS.wavelength_nm)
    return (
        f"{beyond:,} of {total:,} channels lie outside the model's {span}, and hold NaN" if 0 < beyond < total else ""
    )


def for_slits(settings: Settings, bands: Iterable[Band]) -> Settings:
    """With a grid fine enough for the narrowest slit, unless none can be."""
    widths = [band.slit_width_nm for band in bands if band.channels_in(*LIMITS.wavelength_nm)]
    step = float(np.floor(100 * _NARROWEST_ROW * min(widths, default=np.inf) / MIN_WIDTH_STEPS) / 100)
    if not _FINEST_STEP_NM <= step < settings.forward.fine_step_nm:
        return settings
    return replace(settings, forward=replace(settings.forward, fine_step_nm=step))


def _rounded(wavelength_nm: float) -> float:
    return round(wavelength_nm / _ROUNDING_NM) * _ROUNDING_NM


def _parts(low: float, high: float, bands: Mapping[int, Band], fit: Fit) -> list[_Part]:
    """A window, cut where two bands meet: in the middle of their overlap, since a band is worst at its ends."""

    def merit(number: int) -> tuple[bool, int]:
        own = bands[number].wavelength_nm
        return bool(own[0] < low + _SLIVER_NM and own[-1] > high - _SLIVER_NM), bands[number].channels_in(low, high)

    def enough(band: Band, start: float, stop: float) -> bool:
        step = fit.channel_steps[start >= fit.hartley_end_nm]
        return band.channels_in(start, stop) >= MIN_CHANNELS * step + 2

    main = max(sorted(bands), key=lambda number: merit(number) if bands[number].channels_in(low, high) else (False, 0))
    first, last = bands[main].wavelength_nm[[0, -1]].tolist()
    start, stop = max(low, first), min(high, last)
    below = {n: band for n, band in bands.items() if band.channels_in(low, first - _SLIVER_NM)}
    above = {n: band for n, band in bands.items() if band.channels_in(last + _SLIVER_NM, high)}
    before, after = [], []
    if below:
        edge = _rounded((start + min(max(band.wavelength_nm[-1] for band in below.values()), stop)) / 2)
        if any(enough(band, low, edge) for band in below.values()) and enough(bands[main], edge, high):
            before, low = _parts(low, edge, below, fit), edge
    if above:
        edge = _rounded((stop + max(min(band.wavelength_nm[0] for band in above.values()), start, low)) / 2)
        if any(enough(band, edge, high) for band in above.values()) and enough(bands[main], low, edge):
            after, high = _parts(edge, high, above, fit), edge
    return [*before, _Part(low, high, main), *after]


def _split(fit: Fit, bands: Mapping[int, Band], source: str) -> tuple[Fit, tuple[int, ...]]:
    """With one band in each window, since the kernels have one slit for each."""
    parts = [(number, part) for number, window in enumerate(fit.windows_nm, 1) for part in _parts(*window, bands, fit)]
    while len(parts) > MAX_WINDOWS:
        numbers = [number for number, _ in parts]
        least = min((each for each in parts if numbers.count(each[0]) > 1), key=lambda x: x[1].high_nm - x[1].low_nm)
        parts.remove(least)
        _log.warning(
            "%s: %g-%g nm is not fitted: it lies in another band, and would need one more than %d windows",
            *(source, least[1].low_nm, least[1].high_nm, MAX_WINDOWS),
        )
    hold = []
    for element in fit.hold:
        name, number = split_element(element)
        renamed = [f"{name}_{new}" for new, (old, _) in enumerate(parts, 1) if old == number]
        hold += renamed if number and name in SLOT_NAMES else [element]
    windows = tuple((part.low_nm, part.high_nm) for _, part in parts)
    return replace(fit, windows_nm=windows, hold=tuple(hold)), tuple(part.band for _, part in parts)


def _reflectivity_nm(fit: Fit, bands: Mapping[int, Band]) -> tuple[float, float]:
    """Where the spectrum has neither wavelength, the second moves to the longest that it has, short of them."""
    every = Band(np.concatenate([band.wavelength_nm for band in bands.values()]), np.inf)

    def covered(centre: float, share: float) -> bool:
        near, far = share * HALF_WIDTH_NM, (share + 0.6) * HALF_WIDTH_NM
        return every.channels_in(centre - far, centre - near) > 0 and every.channels_in(centre + near, centre + far) > 0

    first, second = fit.reflectivity_nm
    if covered(first, 0.5) or covered(second, 0.5):
        return first, second
    shorter = np.arange(_rounded(second), SHORT_REFLECTIVITY_NM[0] - _ROUNDING_NM / 2, -_ROUNDING_NM).tolist()
    return first, next((centre for centre in shorter if covered(centre, 0.7)), second)


def for_retrieval(settings: Settings, bands: Mapping[int, Band], source: str) -> Settings:
    if not bands:
        return settings
    fit, window_bands = _split(settings.fit, bands, source)
    fit = replace(fit, reflectivity_nm=_reflectivity_nm(fit, bands))
    return for_slits(replace(settings, fit=fit, window_bands=window_bands), (bands[n] for n in window_bands))
