"""Writing a Level 2 file block by block, so that memory does not grow with the orbit.

The netCDF library only lays the file out. It is slow and serves one thread, so the values go round it: see `storage`.
"""

from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from gpuprof.core.errors import GpuprofError
from gpuprof.core.files import PathLike, atomic_path
from gpuprof.core.labelled import Labelled
from gpuprof.retrieval.level2 import storage
from gpuprof.retrieval.level2.schema import EPOCH, SIGNPOST, TIME_UNITS


def write(
    path: PathLike,
    blocks: Iterable[Labelled],
    shape: Mapping[str, int],
    compress: bool = False,
    run: storage.Runner = storage.in_turn,
) -> None:
    """Write consecutive flat blocks, whose `pixel` axis unfolds into `shape`; the file appears when it is whole.

    Variables without a `pixel` dimension are taken from the first block, and an attribute from the last that has it.
    `run` yields the results of tasks in their order. It may call them in other threads, without NETCDF_LOCK.
    """
    lines, *across = shape.values()
    with atomic_path(path) as partial:
        first = next(blocks := iter(blocks))
        attrs, (numbers, texts) = dict(first.attrs), _lay_out(partial, first, shape, compress)
        said: dict[str, list[NDArray]] = {name: [] for name in texts}
        laid_out, blocks = repr(attrs), chain([first], blocks)
        del first

        def slabs() -> Iterator[storage.Slab]:
            start = 0
            for block in blocks:
                count, variables = block.sizes["pixel"] // prod(across), block.variables
                if start + count > lines:
                    raise GpuprofError(f"{path}: cannot be written: the input gave more than its {lines:,} lines")
                attrs.update(block.attrs)
                for name, parts in said.items():
                    parts.append(variables[name].values.astype(object))
                if count:
                    yield storage.Slab(start, count, {numbers[n]: _stored(variables[n].values) for n in numbers})
                start += count
            if start < lines:
                raise GpuprofError(f"{path}: cannot be written: the input gave {start:,} of its {lines:,} lines")

        (storage.write_chunks if compress else storage.write_in_place)(partial, numbers.values(), slabs(), run)
        if said or repr(attrs) != laid_out:
            with netCDF4.Dataset(partial, "a") as file:
                file.setncatts({key: value for key, value in attrs.items() if key != "history"})
                for name, parts in said.items():
                    file[texts[name]][...] = np.concatenate(parts).reshape(file[texts[name]].shape)


def _stored(values: NDArray) -> NDArray:
    if values.dtype.kind == "M":
        return (values - EPOCH) / np.timedelta64(1, "s")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    return values.astype("i1") if values.dtype.kind == "b" else values


def _lay_out(
    path: Path, block: Labelled, shape: Mapping[str, int], compress: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """Write all but the pixels' values, and return where in the file their numbers and their texts belong."""
    numbers: dict[str, str] = {}
    texts: dict[str, str] = {}
    sizes = dict(shape) | {str(d): n for d, n in block.sizes.items() if d != "pixel"}
    grouped = any("group" in variable.encoding for variable in block.variables.values())
    with netCDF4.Dataset(path, "w") as file:
        file.set_fill_off()
        history = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by gpuprof"
        file.setncatts((SIGNPOST if grouped else {}) | block.attrs | {"history": history})
        for dimension, size in sizes.items():
            file.createDimension(dimension, size)
        fixed: list[tuple[str, Any, NDArray]] = []
        for name, source in block.variables.items():
            per_pixel, kind = "pixel" in source.dims, source.dtype.kind
            dims = (*shape, *map(str, source.dims[1:])) if per_pixel else tuple(map(str, source.dims))
            values, extents = _stored(source.values), [sizes[d] for d in dims]
            text, place = kind in "UO", f"{source.encoding.get('group', '')}/{name}"
            options: dict[str, Any] = {"fill_value": np.nan if kind in "fMm" else None}
            if not per_pixel:
                fixed.append((place, ..., values.astype(object) if text else values))
            elif text:
                texts[str(name)] = place
            elif all(extents):
                numbers[str(name)] = place
                if compress:
                    options |= {"zlib": True, "complevel": 1, "chunksizes": storage.chunk_shape(extents, values)}
                else:  # a first value makes HDF5 set aside the room for all
                    fixed.append((place, (-1,) * len(dims), np.zeros((), values.dtype)))
            clock = {"M": {"units": TIME_UNITS, "calendar": "standard"}, "m": {"units": "s"}}.get(kind, {})
            target = file.createVariable(place, str if text else values.dtype.newbyteorder("="), dims, **options)
            target.setncatts({**source.attrs, **clock})
        file.set_auto_maskandscale(False)
        for place, where, values in fixed:  # last, since each change from defining to writing flushes the header
            file[place][where] = values
    return numbers, texts
