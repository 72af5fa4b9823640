"""Radiances as an instrument stores them, laid out for the stage that normalises them and averages their rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.forward.measurement import Packed
from gpuprof.instruments.coadding import RowWeights
from gpuprof.instruments.irradiance import Normaliser
from gpuprof_kernels.cpu.launcher import CpuBackend
from gpuprof_kernels.profile import intake, plan
from gpuprof_kernels.profile.layout import ORIGIN_NM


class Measured(NamedTuple):
    """Some channels of some scanlines, (scanline, row, channel), with fill values left in."""

    wavelength_nm: NDArray  # with one scanline, if all have the same
    signal: NDArray
    noise: NDArray  # negative or NaN marks a bad channel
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
        samples, sources, sample, slot, start = [], [], 0, 0, 0
        for normaliser, in_decibels, listed, shift_nm in parts:
            count, channels = normaliser.table.shape[:2]
            rows, weights = (np.arange(count)[:, None], np.ones((count, 1))) if listed is None else _padded(listed)
            own, places = np.arange(channels), rows.shape[1]
            samples.append(np.column_stack(np.broadcast_arrays(sample + own, channels, places, slot, own, in_decibels)))
            sources.append(
                np.stack(np.broadcast_arrays(start + rows * channels, weights, np.c_[np.ravel(shift_nm)]), -1)
            )
            self.rows.append(rows)
            sample, slot, start = sample + places * channels, slot + places, start + count * channels
        self.samples, self._sources = sample, np.concatenate(sources, axis=1, dtype="f4")
        sun = np.concatenate([part.normaliser.table.reshape(-1, intake.SUN_SIZE) for part in parts])
        self.tables = {"samples": np.concatenate(samples).astype("i4"), "sun_table": sun}

    def inputs(self, bands: Sequence[Measured]) -> dict[str, NDArray]:
        """The kernels', for the pixels of one scanline after another."""
        scanlines, first = len(bands[0].signal), 0
        raw = np.empty((3, scanlines, len(self._sources), self.samples), "f4")
        for rows, (wavelength_nm, signal, noise, _) in zip(self.rows, bands):
            size, in_order = rows.shape[1] * signal.shape[2], np.array_equal(rows.ravel(), range(signal.shape[1]))
            for target, values, origin in zip(raw, (wavelength_nm, signal, noise), (ORIGIN_NM, 0, 0)):
                values = (values if in_order else values.take(rows.ravel(), axis=1)).reshape(
                    len(values), len(rows), size
                )
                with np.errstate(over="ignore", invalid="ignore"):
                    np.subtract(values, origin, out=target[..., first : first + size], casting="unsafe")
            first += size
        inputs = dict(zip(("raw_nm", "raw_signal", "raw_noise"), raw.reshape(3, -1, self.samples)))
        return inputs | {"sources": np.tile(self._sources, (scanlines, 1, 1))}

    def pack(self, bands: Sequence[Measured], columns: NDArray) -> Packed:
        """For those of the bands' channels, counted through one band after another."""
        return self.tables | {"samples": self.tables["samples"][columns]}, self.inputs(bands)

    def normalised(self, bands: Sequence[Measured]) -> dict[str, NDArray]:
        """The spectral scene variables (scanline, pixel, channel), made on the host."""
        made = plan.normalise(CpuBackend(), self.tables, self.inputs(bands))
        made = {name: values.reshape(len(bands[0].signal), len(self._sources), -1) for name, values in made.items()}
        spectra = {"normalized_radiance": made["ratio"], "normalized_radiance_error": made["ratio_error"]}
        return spectra | {"wavelength": made["seen_nm"].astype(float) + ORIGIN_NM}


def _padded(sources: RowWeights) -> tuple[NDArray, NDArray]:
    shape = len(sources), max(1, *(rows.size for rows, _ in sources))
    rows, weights = np.zeros(shape, int), np.zeros(shape)
    for pixel, (own, weight) in enumerate(sources):
        rows[pixel], weights[pixel, : own.size] = np.resize(own, shape[1]), weight
    return rows, weights
