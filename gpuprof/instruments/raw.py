"""Radiances as an instrument stores them, laid out for the stage that normalises them and averages their rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.forward.measurement import Packed
from gpuprof.instruments.coadding import RowWeights
from gpuprof.instruments.irradiance import Normaliser
from gpuprof_kernels.cpu.launcher import CpuBackend
from gpuprof_kernels.profile import intake, plan
from gpuprof_kernels.profile.layout import ORIGIN_NM

# An array, or a function that makes a new one of some of its channels, so that those never asked for cost nothing.
Spectrum = NDArray | Callable[[NDArray], NDArray]


class Measured(NamedTuple):
    """Some channels of some scanlines, (scanline, row, channel), with fill values left in."""

    wavelength_nm: Spectrum  # with one scanline, if all have the same
    signal: Spectrum
    noise: Spectrum  # negative or NaN marks a bad channel
    saturated: NDArray | None = None  # (scanline, row)


def spoilt(noise: NDArray, quality: NDArray | None) -> NDArray:
    """`noise`, with the channels that have any flag marked bad."""
    if quality is None or not quality.any():
        return noise
    return (
        noise | -(quality != 0).view("i1") if noise.dtype == np.int8 else np.where(quality != 0, np.float32(-1), noise)
    )


class Part(NamedTuple):
    """A band's part in the pixels."""

    normaliser: Normaliser
    in_decibels: bool  # its noise is the signal over the error, or else the error
    sources: RowWeights | None = None  # unless its rows are the pixels
    shift_nm: NDArray | float = 0.0  # for each pixel


class Layout:
    """Each pixel has as many places for a band's rows as the pixel that has most."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.rows: list[NDArray] = []  # for each band, (pixel, place)
        samples, sources, slot, start = [], [], 0, 0
        for normaliser, in_decibels, listed, shift_nm in parts:
            count, channels = normaliser.table.shape[:2]
            rows, weights = (np.arange(count)[:, None], np.ones((count, 1))) if listed is None else _padded(listed)
            places = rows.shape[1]
            samples.append(np.column_stack(np.broadcast_arrays(0, 0, places, slot, np.arange(channels), in_decibels)))
            sources.append(
                np.stack(np.broadcast_arrays(start + rows * channels, weights, np.c_[np.ravel(shift_nm)]), -1)
            )
            self.rows.append(rows)
            slot, start = slot + places, start + count * channels
        self._samples, self._sources = np.concatenate(samples, dtype="i4"), np.concatenate(sources, axis=1, dtype="f4")
        self._band = np.repeat(range(len(parts)), [len(own) for own in samples])
        self._sun = np.concatenate([part.normaliser.table.reshape(-1, intake.SUN_SIZE) for part in parts])
        self.samples = int(self._samples[:, intake.SOURCES].sum())  # of a pixel, at most

    def pack(self, bands: Sequence[Measured], columns: NDArray) -> Packed:
        """Those channels, counted through one band after another, for the pixels of one scanline after another."""
        samples, owned = self._samples[columns], [np.flatnonzero(self._band[columns] == n) for n in range(len(bands))]
        taken = [_at(band, samples[own, intake.COLUMN]) for band, own in zip(bands, owned)]
        scanlines, first = len(taken[0][1]), 0
        shape = scanlines * len(self._sources), samples[:, intake.SOURCES].sum()
        inputs = {name: np.empty(shape, "f4") for name in ("raw_nm", "raw_signal", "raw_noise")}
        for rows, own, arrays in zip(self.rows, owned, taken):
            samples[own, intake.FIRST], samples[own, intake.STRIDE] = first + np.arange(own.size), own.size
            room = slice(first, first := first + rows.shape[1] * own.size)
            for target, values in zip(inputs.values(), arrays):
                _place(values, rows, target[:, room].reshape(scanlines, *rows.shape, own.size))
        tables = {"samples": samples, "sun_table": self._sun}
        return tables, inputs | {"sources": np.tile(self._sources, (scanlines, 1, 1))}

    def normalised(self, bands: Sequence[Measured]) -> dict[str, NDArray]:
        """The spectral scene variables (scanline, pixel, channel), made on the host."""
        made = plan.normalise(CpuBackend(), *self.pack(bands, np.arange(len(self._samples))))
        made = {name: values.reshape(-1, len(self._sources), values.shape[1]) for name, values in made.items()}
        spectra = {"normalized_radiance": made["ratio"], "normalized_radiance_error": made["ratio_error"]}
        return spectra | {"wavelength": made["seen_nm"].astype(float) + ORIGIN_NM}


def _at(band: Measured, channels: NDArray) -> list[NDArray]:
    """Its wavelengths less ORIGIN_NM, its signal and its noise."""
    nm, *rest = (values(channels) if callable(values) else values.take(channels, axis=2) for values in band[:3])
    nm -= ORIGIN_NM
    return [nm, *rest]


def _place(values: NDArray, rows: NDArray, target: NDArray) -> None:
    """From (scanline, row, channel) to (scanline, pixel, place, channel)."""
    in_order = np.array_equal(rows.ravel(), range(values.shape[1]))
    with np.errstate(over="ignore", invalid="ignore"):
        target[...] = values.reshape(len(values), *target.shape[1:]) if in_order else values.take(rows, axis=1)


def _padded(sources: RowWeights) -> tuple[NDArray, NDArray]:
    shape = len(sources), max(1, *(rows.size for rows, _ in sources))
    rows, weights = np.zeros(shape, int), np.zeros(shape)
    for pixel, (own, weight) in enumerate(sources):
        rows[pixel], weights[pixel, : own.size] = np.resize(own, shape[1]), weight
    return rows, weights
