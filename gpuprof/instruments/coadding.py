"""Co-adding pixels along the track and across it, and one band's rows onto another's."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import weighted_mean
from gpuprof.core.flags import FATAL
from gpuprof.core.labelled import Labelled
from gpuprof.forward.atmosphere import geolocation_flags
from gpuprof.instruments import scenes as scene_format
from gpuprof.instruments.source import Block, Source
from gpuprof_kernels.constants import BRIGHTEST_PER_SR

_COMPLETE = 0.9  # of the best pixel's good channels: one with fewer would cost the others too many
_MOST_BLOCKS = 4  # of the usual size, that are read at once to make one of co-added pixels

RowWeights = Sequence[tuple[NDArray, NDArray]]  # for each pixel of a scanline, its source rows and their weights


def cloud_weight(fraction: NDArray) -> NDArray:
    """A cloud's pressure counts by its cover."""
    return np.nan_to_num(fraction).clip(1e-3, 1)


def undiluted(radiance: NDArray) -> NDArray:
    """Negative and saturated values made infinite, lest averaging them with sound ones give a plausible one."""
    low, high = radiance <= 0, radiance > BRIGHTEST_PER_SR
    return np.where(low, -np.inf, np.where(high, np.inf, radiance)) if low.any() or high.any() else radiance


def weighted_rows(values: NDArray, sources: RowWeights, power: int = 1) -> NDArray:
    """Sums (scanline, pixel, ...) of `values` (scanline, row, ...); variances take the weights' second `power`.

    NaN in any row gives NaN, since each row sees other ground, and so does a pixel without rows.
    """
    sums = np.full((len(values), len(sources), *values.shape[2:]), np.nan, values.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        for pixel, (rows, weights) in enumerate(sources):
            if rows.size:
                sums[:, pixel] = np.einsum("sr...,r->s...", values[:, rows], (weights**power).astype(values.dtype))
    return sums


def along_track(swath: Mapping[str, NDArray], count: int) -> dict[str, NDArray]:
    """Scene variables (scanline, row, ...) with each `count` scanlines made one; the last may have fewer."""
    if count == 1:
        return dict(swath)
    located = {name: values for name, values in swath.items() if values.ndim == 2}
    flags = geolocation_flags(scene_format.bundled(located, np.zeros(0))).reshape(swath["time"].shape)
    swath = {**swath, "reason_flags": flags, "normalized_radiance": undiluted(swath["normalized_radiance"])}
    whole, parts = len(flags) // count * count, []
    with np.errstate(invalid="ignore"):
        for lines, size in (slice(whole), count), (slice(whole, None), len(flags) - whole):
            if len(flags[lines]):
                groups = {n: v[lines].reshape(-1, size, *v.shape[1:]).swapaxes(0, 1) for n, v in swath.items()}
                parts.append(_merged(groups))
    return {name: np.concatenate([part[name] for part in parts]) for name in swath}


def _merged(lines: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Along the first axis. Flagged and incomplete pixels are left out, unless there are no others."""
    unflagged = lines["reason_flags"] & FATAL == 0
    channels = np.count_nonzero(np.isfinite(lines["normalized_radiance"]), axis=-1) * unflagged
    usable = unflagged & (channels >= _COMPLETE * channels.max(axis=0))
    used = usable | ~usable.any(axis=0)
    merged = {}
    for name, values in lines.items():
        weight = np.broadcast_to(used.reshape(used.shape + (1,) * (values.ndim - used.ndim)), values.shape)
        if name == "reason_flags":
            merged[name] = np.bitwise_or.reduce(values * used, axis=0)
        elif name == "row":
            merged[name] = values[(len(values) - 1) // 2]
        elif name == "time":
            milliseconds = (values - np.datetime64(0, "ms")) / np.timedelta64(1, "ms")
            merged[name] = np.datetime64(0, "ms") + weighted_mean(milliseconds, weight, 0).astype("m8[ms]")
        elif name == "longitude":
            merged[name] = np.angle(weighted_mean(np.exp(1j * np.radians(values)), weight, 0), deg=True)
        elif name == "normalized_radiance":  # a channel bad in one pixel is dropped, as each sees other ground
            merged[name] = np.sum(values, axis=0, where=weight) / weight.sum(axis=0)
        elif name == "normalized_radiance_error":
            merged[name] = np.sqrt(np.sum(values**2, axis=0, where=weight)) / weight.sum(axis=0)
        elif name == "cloud_pressure":
            merged[name] = weighted_mean(values, weight * cloud_weight(lines["cloud_fraction"]), 0)
        elif not name.endswith("_bounds"):
            merged[name] = weighted_mean(values, weight, 0)
    if "latitude_bounds" in lines and "longitude_bounds" in lines:
        # The outline takes the first pixel's two rear corners and the last pixel's two front ones.
        corners, centres = (
            on_sphere(lines["latitude_bounds"], lines["longitude_bounds"]),
            on_sphere(lines["latitude"], lines["longitude"]),
        )
        ahead = np.einsum("...cx,...x->...c", corners[0], centres[-1] - centres[0])
        front = ahead > np.median(ahead, axis=-1, keepdims=True)
        merged |= {
            name: np.where(front, lines[name][-1], lines[name][0]) for name in ("latitude_bounds", "longitude_bounds")
        }
    return merged


def on_sphere(latitude_deg: NDArray, longitude_deg: NDArray) -> NDArray:
    latitude, longitude = np.radians(latitude_deg), np.radians(longitude_deg)
    return np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], axis=-1
    )


class _AcrossTrack:
    def __init__(self, source: Source, count: int) -> None:
        self._source, self._count, self._rows = source, count, source.shape["ground_pixel"]
        self.name, self.level1b, self.calibration = source.name, source.level1b, source.calibration
        self.shape, self.attrs = source.shape | {"ground_pixel": -(-self._rows // count)}, source.attrs

    def days(self) -> NDArray:
        return self._source.days()

    def blocks(self, pixels: int) -> Iterator[Block]:
        for block in self._source.blocks(pixels * min(self._count, _MOST_BLOCKS)):
            yield partial(self._coadd, block)

    def _coadd(self, block: Block) -> Labelled:
        scenes = block()
        turned = {
            str(name): values.values.reshape(-1, self._rows, *values.shape[1:]).swapaxes(0, 1)
            for name, values in scenes.variables.items()
            if "pixel" in values.dims
        }
        swath = {name: values.swapaxes(0, 1) for name, values in along_track(turned, self._count).items()}
        return scene_format.from_swath(swath, scenes["channel_band"].values)


def across_track(source: Source, count: int) -> Source:
    """A swath with each `count` pixels of a scanline made one, whose `row` is the middle one's.

    Calibration goes by detector row, so it must come first.
    """
    return source if count == 1 else _AcrossTrack(source, count)
