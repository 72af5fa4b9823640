"""Trying a measurement's reader, and the retrieval, on a few pixels."""

import os
from collections import deque
from collections.abc import Iterator
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof.core.files import NETCDF_LOCK
from gpuprof.core.labelled import as_dataset
from gpuprof.core.settings import Settings
from gpuprof.instruments import identity, opening, registry
from gpuprof.instruments.archive import Archive
from gpuprof.instruments.identity import File
from gpuprof.instruments.instrument import MEASUREMENT
from gpuprof.instruments.source import Companions
from gpuprof.retrieval import backends
from gpuprof.retrieval.products import PRODUCTS, PROFILE
from gpuprof.retrieval.tally import Tally
from gpuprof.workflows.inspection.contents import brief

Line = tuple[str, str]  # a heading, and a line under it
_BLOCK_PIXELS, _MOST_BLOCKS, _RETRIEVED = 512, 400, 64


def span(values: NDArray) -> str:
    known = values[~np.isnan(values)]
    if not known.size:
        return "all missing"
    ends = [
        str(end.astype("M8[s]")) if values.dtype.kind == "M" else f"{end:.5g}" for end in (known.min(), known.max())
    ]
    return " to ".join(dict.fromkeys(ends)) + f", {1 - known.size / values.size:.1%} missing" * (
        known.size < values.size
    )


def with_neighbours(file: File) -> tuple[File, dict[str, str]] | None:
    """The measurement that `file` is or goes with, and its companions, by the names in the same folder."""
    archive = Archive(folder := Path(file.path).parent)
    for name in os.listdir(folder) if file.kind.family != identity.SCENES.family else ():  # noqa: PTH208
        if name.endswith(identity.SUFFIXES) and (other := identity.by_name(str(folder / name), name)):
            archive.add(other)
    alone = file.kind.role == MEASUREMENT or bool(file.kind.measures)
    if not alone:
        archive.index[file.kind] = {file.key(file.kind.covers): file}
    for measurement in [file] if alone else archive.measurements():
        found = [
            other
            for kind in registry.companion_kinds(measurement.kind)
            if (other := archive.companion(kind, measurement))
        ]
        if alone or file in found:
            return measurement, {other.kind.role: other.path for other in found}
    return None


def _sample(scenes: xr.Dataset) -> Iterator[str]:
    band = scenes["channel_band"].values
    for name, variable in scenes.variables.items():
        if "pixel" not in variable.dims or name == "reason_flags":
            continue
        if variable.dims[-1] not in ("channel", "band"):
            yield f"{name}: {span(variable.values)}"
            continue
        for number in np.unique(band):
            own = variable.values[:, band == number if "channel" in variable.dims else number]
            yield f"{name} in band {number + 1}: {span(own)}"


def run(measurement: File, companions: Companions, settings: Settings) -> Iterator[Line]:
    """The middle of an orbit is in daylight."""
    product = PRODUCTS[measurement.kind.measures[0]] if measurement.kind.measures else PROFILE
    opened = opening.open_source(measurement.path, companions, product.tailor(settings), product.ranges_nm)
    with NETCDF_LOCK, opened as (source, settings):
        yield "Read", " x ".join(f"{size:,} {name}" for name, size in source.shape.items())
        yield from (("Read", f"{name}: {brief(value)}") for name, value in source.attrs.items())
        middle = min(prod(source.shape.values()) // _BLOCK_PIXELS // 2, _MOST_BLOCKS)
        scenes = as_dataset(deque(islice(source.blocks(_BLOCK_PIXELS), middle + 1), 1)[0]())
    count = scenes.sizes["pixel"]
    yield from ((f"Values of {count:,} pixels", line) for line in _sample(scenes))
    if product is PROFILE:
        yield "Assumed", "windows: " + ", ".join("{:g}-{:g} nm".format(*window) for window in settings.fit.windows_nm)
    few = scenes.isel(pixel=slice(None, None, -(-count // _RETRIEVED)))
    result, tally = product.model(few, settings, backends.choose("cpu")), Tally()
    yield from (("Assumed", line) for line in result.attrs["stand_ins"].split("; ") if line != "none")
    tally.count(result)
    yield "Trial retrieval", str(tally)
    yield "Trial retrieval", f"total_ozone_column: {span(result['total_ozone_column'].values)}"
    for window, residual in enumerate(result["avg_residuals"].values.T if "avg_residuals" in result else (), 1):
        yield "Trial retrieval", f"residual of window {window}, in %: {span(residual)}"
