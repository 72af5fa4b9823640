"""Applying soft calibration, common modes and a row-anomaly mask to scenes on their way to any product."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.flags import Reason
from gpuprof.core.group import open_group
from gpuprof.core.labelled import Labelled
from gpuprof.core.times import as_datetime
from gpuprof.forward.measurement import RawScenes
from gpuprof.instruments.calibration import store
from gpuprof.instruments.scenes import flagged
from gpuprof.instruments.source import Block, Source

_SAME_CHANNEL = 0.6  # channel spacings
_BAND_NM = 1e4  # sets the bands apart on one axis
_ROW_NM = 1e6  # and the rows
_SPECTRAL = "pixel", "channel"
_FEW_PIXELS = 8  # in each row of a block


class Grid:
    """One row's channels. Errors of calibration belong to detector pixels, so they are not interpolated."""

    def __init__(self, wavelength_nm: NDArray, band: NDArray) -> None:
        self.wavelength_nm, key = wavelength_nm, wavelength_nm + _BAND_NM * band
        order = np.argsort(key)[: np.count_nonzero(np.isfinite(key))]
        key, reach = key[order], np.zeros(order.size)
        for number in np.unique(band[order]):
            if np.count_nonzero(own := band[order] == number) > 1:
                reach[own] = _SAME_CHANNEL * np.median(np.diff(key[own]))
        middles = np.concatenate([[-np.inf], (key[1:] + key[:-1]) / 2, [np.inf]])
        self._edges = np.column_stack(
            [np.maximum(key - reach, middles[:-1]), np.minimum(key + reach, middles[1:])]
        ).ravel()
        self._channels = np.append(-1, np.column_stack([order, np.full(order.size, -1)]))

    def nearest(self, wavelength_nm: NDArray, band: NDArray) -> NDArray:
        """The channel of the same band for each of `wavelength_nm` (pixel, channel); -1 if none is near.

        Usually every pixel has the same, and the result is then (1, channel).
        """
        ends = np.array([np.fmin.reduce(wavelength_nm), np.fmax.reduce(wavelength_nm)])
        first, last = np.searchsorted(self._edges, ends + _BAND_NM * band)
        same = np.array_equal(first, last)
        return self._channels[first[None] if same else np.searchsorted(self._edges, wavelength_nm + _BAND_NM * band)]


class StackedGrids:
    """Many rows' grids on one axis, for blocks with too few pixels in a row to repay a search for each."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        self._edges = np.concatenate([[], *(grid._edges + _ROW_NM * row for row, grid in enumerate(grids))])
        self._channels = np.concatenate([[-1], *(grid._channels[1:] for grid in grids)])

    def nearest(self, row: NDArray, wavelength_nm: NDArray, band: NDArray) -> NDArray:
        on_axis = np.where(np.abs(wavelength_nm) < _BAND_NM, wavelength_nm, np.nan) + _BAND_NM * band
        return self._channels[np.searchsorted(self._edges, on_axis + _ROW_NM * row[:, None])]


def interval(edges: NDArray, values: NDArray) -> NDArray:
    """Which interval between ascending `edges` holds each value; the first and last reach outward."""
    return np.searchsorted(edges[1:-1], values, side="right")


class RowTable(NamedTuple):
    """Relative spectra for each solar zenith regime and row; NaN where none could be derived."""

    values: NDArray  # (regime, row, channel), ending in a NaN for channel -1
    grids: list[Grid]
    zenith_edges_deg: NDArray
    stacked: StackedGrids
    empty: NDArray  # (regime, row)

    @classmethod
    def read(cls, path: Path, kind: str) -> "RowTable":
        with store.reading(path, kind) as file:
            rows, channels = file.variable("wavelength", (None, None)).shape
            file.variable("channel_band", (channels,))
            if kind == "soft":
                file.variable("bias", (rows, channels))
                values, edges = file.floats("bias")[None], np.array([0, 90])
            else:
                edges = file.floats("solar_zenith_edges").ravel()
                file.variable("residual", (edges.size - 1, rows, channels))
                values = file.floats("residual")
            if np.any(np.abs(values) >= 1):
                raise InputError(f"{path}: its spectra must be fractions between -1 and 1, not percentages")
            band = file.flags("channel_band")
            grids = [Grid(wavelength, band) for wavelength in file.floats("wavelength")]
        values = np.pad(values.astype("f4"), ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
        return cls(values, grids, edges, StackedGrids(grids), np.isnan(values).all(axis=2))

    def look_up(self, scenes: Labelled) -> tuple[NDArray, NDArray]:
        """The spectra (pixel, channel), and which pixels have none at all."""
        wavelength, band, row = (scenes[name].values for name in ("wavelength", "channel_band", "row"))
        regime = interval(self.zenith_edges_deg, scenes["solar_zenith_angle"].values)
        found, lacking = np.full(wavelength.shape, np.nan, "f4"), np.ones(row.size, bool)
        numbers = np.intersect1d(row, range(len(self.grids)))
        if numbers.size * _FEW_PIXELS > row.size:
            pixels = np.flatnonzero(np.isin(row, numbers))
            channel = self.stacked.nearest(row[pixels], wavelength[pixels], band)
            found[pixels] = self.values[regime[pixels, None], row[pixels, None], channel]
            lacking[pixels] = self.empty[regime[pixels], row[pixels]]
            return found, lacking
        for number in numbers:
            pixels, spectra = np.flatnonzero(row == number), self.values[:, number]
            channel, own = self.grids[number].nearest(wavelength[pixels], band), regime[pixels]
            found[pixels] = spectra[:, channel[0]][own] if len(channel) == 1 else spectra[own[:, None], channel]
            lacking[pixels] = self.empty[own, number]
        return found, lacking


class RowMask(NamedTuple):
    """Each entry holds from its time until the next one's."""

    time: NDArray
    latitude_edges_deg: NDArray
    masked: NDArray  # (time, belt, row)

    @classmethod
    def read(cls, path: Path) -> "RowMask":
        with store.reading(path, "row_anomaly") as file:
            edges, attrs = file.floats("latitude_edges").ravel(), file.variable("time", (None,)).attrs
            time = as_datetime(xr.Variable("time", file.floats("time"), attrs), str(path))
            file.variable("row_anomaly", (time.size, edges.size - 1, None))
            if not (time.size and np.all(time[1:] > time[:-1]) and np.all(edges[1:] > edges[:-1])):
                raise InputError(f"{path}: `time` and `latitude_edges` must ascend")
            return cls(time, edges, file.flags("row_anomaly") != 0)

    def look_up(self, scenes: Labelled) -> NDArray:
        row, rows = scenes["row"].values, self.masked.shape[2]
        entry = np.searchsorted(self.time, scenes["time"].values.astype(self.time.dtype), side="right") - 1
        belt = interval(self.latitude_edges_deg, scenes["latitude"].values)
        return self.masked[entry, belt, row.clip(0, rows - 1)] & (entry >= 0) & (row >= 0) & (row < rows)


class Corrected:
    """A source whose scenes are corrected by the catalogue's `files`."""

    def __init__(self, source: Source, files: Mapping[str, Path]) -> None:
        self._source, self.name, self.shape = source, source.name, source.shape
        self.level1b = source.level1b
        self.calibration: Mapping[str, Path] | None = files
        for path in files.values():
            with open_group(path) as file:
                store.check_instrument(file, source.attrs.get("instrument"))
        self._tables = {kind: RowTable.read(files[kind], kind) for kind in ("soft", "common_mode") if kind in files}
        self._mask = RowMask.read(files["row_anomaly"]) if "row_anomaly" in files else None
        self.attrs = source.attrs | {f"calibration_{kind}": store.fingerprint(path) for kind, path in files.items()}

    def days(self) -> NDArray:
        return self._source.days()

    def blocks(self, pixels: int) -> Iterator[Block]:
        for block in self._source.blocks(pixels):
            yield partial(self._correct, block)

    def _correct(self, block: Block) -> Labelled:
        scenes = block()
        changes: dict[str, tuple] = {}
        if "row" not in scenes:
            raise InputError(f"{self.name}: calibration goes by detector row, and the scenes have no `row`")
        flags = np.where(self._mask.look_up(scenes), Reason.ROW_ANOMALY, 0) if self._mask else 0
        for kind, table in self._tables.items():
            spectra, lacking = table.look_up(scenes)
            spectra[lacking] = 0
            flags = flags | np.where(lacking, Reason.UNCALIBRATED, 0)
            if kind == "common_mode":
                changes["common_mode"] = _SPECTRAL, np.where(np.isnan(spectra), 0, spectra)
            elif isinstance(scenes, RawScenes):
                changes["soft_bias"] = _SPECTRAL, spectra
            else:  # a channel without a correction becomes NaN, and so is left out of the fit
                for name in {"normalized_radiance", "normalized_radiance_error"} & set(map(str, scenes.variables)):
                    changes[name] = _SPECTRAL, scenes[name].values / (1 + spectra), scenes[name].attrs
        return flagged(scenes.assign(changes), flags)
