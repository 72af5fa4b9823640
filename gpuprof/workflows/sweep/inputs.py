"""What each trial retrieves: the whole input, or the same sample of its pixels."""

import logging
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof.core.errors import InputError
from gpuprof.core.files import NETCDF_LOCK
from gpuprof.core.flags import Reason
from gpuprof.core.labelled import Labelled, as_dataset
from gpuprof.core.settings import Settings
from gpuprof.instruments import opening
from gpuprof.instruments.scenes import flagged
from gpuprof.instruments.source import Block, Companions, Source
from gpuprof.retrieval import pipeline
from gpuprof.retrieval.pipeline import Run
from gpuprof.retrieval.products import Product
from gpuprof.retrieval.tally import Tally

_BLOCK_PIXELS = 2048
_log = logging.getLogger(__name__)


class Task(NamedTuple):
    retrieve: Callable[[Product], xr.Dataset]
    settings: Settings  # with the instrument's defaults
    level1b: bool
    pixels: int  # of the whole input, which co-adding changes
    retrieved: int  # how many of them are retrieved
    in_input: NDArray  # for each of the baseline's pixels, the one that covers it
    in_result: NDArray  # and where that lies in the result


def _whole(run: Run, product: Product) -> xr.Dataset:
    return run._replace(product=product).to_dataset()


class _Sample:
    """A source of scenes in memory. Opening them afresh would calibrate and co-add them a second time."""

    level1b = False
    calibration: Mapping[str, Path] | None = None

    def __init__(self, name: str, scenes: xr.Dataset, run: Run) -> None:
        self.name, self.shape, self._scenes, self._run = name, {"pixel": scenes.sizes["pixel"]}, scenes, run
        self.attrs: dict[str, Any] = {}

    def days(self) -> NDArray:
        return np.unique(self._scenes["time"].values.astype("M8[D]"))

    def blocks(self, pixels: int) -> Iterator[Block]:
        for start in range(0, self.shape["pixel"], pixels):
            yield partial(self._scenes.isel, pixel=slice(start, start + pixels))

    def retrieve(self, product: Product) -> xr.Dataset:
        run = self._run
        model = partial(product.model, settings=run.settings, backend=run.backend)
        with NETCDF_LOCK, closing(_process(self, model, run)) as blocks:
            return pipeline.collect(blocks, self.shape)


def _process(source: Source, model: Callable[..., Labelled], run: Run) -> Generator[Labelled]:
    assert not isinstance(run.backend, str)  # every trial takes the same
    return pipeline.process(source, model, run.settings, run.backend, run.threads, False, Tally())


class Inputs:
    """Prepares one task after another, the baseline's first."""

    def __init__(self, sample: int | None) -> None:
        self._sample = sample  # None once it is known to hold every pixel
        self._middles: list[NDArray] = []  # of the baseline's pixels, in the input's own scanlines and rows
        self._samples: list[xr.Dataset] = []

    def task(self, run: Run) -> Task:
        with NETCDF_LOCK, opening.open_source(run.given, run.companions, run.settings, run.product.ranges_nm) as opened:
            source, settings = opened
            shape, level1b = tuple(source.shape.values()), settings.level1b
            coadded = (level1b.coadd_scanlines, level1b.coadd_rows) if source.level1b else (1, 1)
            matches = self._matches(shape, coadded)
            if self._sample is None:
                return Task(partial(_whole, run), settings, source.level1b, prod(shape), prod(shape), matches, matches)
            wanted, among = np.unique(matches, return_inverse=True)
            scenes = _read(source, wanted, run := run._replace(settings=settings))
        # Most trials read the same spectra, and need no copy of their own.
        if not (same := [earlier for earlier in self._samples if earlier.equals(scenes)]):
            self._samples.append(scenes)
        sample = _Sample(source.name, same[0] if same else scenes, run)
        return Task(sample.retrieve, settings, source.level1b, prod(shape), wanted.size, matches, among)

    def _matches(self, shape: tuple[int, ...], coadded: tuple[int, int]) -> NDArray:
        if not self._middles:
            chosen = np.arange(prod(shape))
            if self._sample is not None and self._sample < chosen.size:
                chosen = np.sort(np.random.default_rng(0).choice(chosen, self._sample, replace=False))
            else:
                self._sample = None
            self._middles = [index * n + (n - 1) // 2 for index, n in zip(np.unravel_index(chosen, shape), coadded)]
        return np.ravel_multi_index([middle // n for middle, n in zip(self._middles, coadded)], shape, mode="clip")


def truth_du(run: Run, matches: NDArray) -> NDArray | None:
    """The `ozone` of those pixels of a scene file, read as `simulate` would read it."""
    parts = []
    try:
        with NETCDF_LOCK, opening.open_source(run.given, Companions(), run.settings, None) as (source, _):
            for block in source.blocks(_BLOCK_PIXELS):
                if "ozone" not in (scenes := block()):
                    return None
                parts.append(scenes["ozone"].values)
    except InputError as error:
        _log.warning("%s; so no error against the truth is given", error)
        return None
    return np.concatenate(parts)[matches]


def _read(source: Source, wanted: NDArray, run: Run) -> xr.Dataset:
    """The scenes of the pixels `wanted`, as the retrieval would get them."""
    reasons = Reason.UNCALIBRATED if pipeline.lacks_calibration(run.product, source, run.settings) else 0
    kept, start = [], 0
    with closing(_process(source, partial(flagged, reasons=reasons), run)) as blocks:
        for block in map(as_dataset, blocks):
            stop = start + block.sizes["pixel"]
            kept.append(block.isel(pixel=wanted[(wanted >= start) & (wanted < stop)] - start))
            start = stop
    return pipeline.collect(kept, {"pixel": wanted.size})
