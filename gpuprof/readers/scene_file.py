"""Scenes from a scene file or a dataset, block by block."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof import scenes as scene_format
from gpuprof.errors import InputError
from gpuprof.files import PathLike
from gpuprof.readers.source import Block

_MAX_SAMPLES = 1 << 25  # pixels times channels in a block, which bounds its memory


class SceneSource:
    def __init__(self, scenes: xr.Dataset, name: str, needs: Sequence[str]) -> None:
        scene_format.check_form(scenes, name, needs)
        self._scenes, self.name, self.shape = scenes, name, {"pixel": scenes.sizes["pixel"]}
        self.attrs: dict[str, Any] = {"input": Path(name).name}
        if "source" in scenes.attrs:
            self.attrs["input_source"] = str(scenes.attrs["source"])

    @classmethod
    def from_file(cls, path: PathLike, file: netCDF4.Dataset, needs: Sequence[str]) -> "SceneSource":
        store = xr.backends.NetCDF4DataStore(file, lock=False)
        try:
            scenes = xr.open_dataset(
                store,
                engine="store",
                decode_times=False,
                decode_timedelta=False,
                cache=False,
                create_default_indexes=False,
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{path}: cannot be decoded: {error}") from error
        return cls(scenes, str(path), needs)

    def days(self) -> NDArray:
        """The dates on which it measured."""
        days = np.unique(scene_format.as_datetime(self._scenes.variables["time"], self.name).astype("M8[D]"))
        return days[~np.isnat(days)]

    def blocks(self, pixels: int) -> Iterator[Block]:
        pixels = min(pixels, _MAX_SAMPLES // self._scenes.sizes["channel"])
        for start in range(0, self.shape["pixel"], pixels):
            try:
                block = self._scenes.isel(pixel=slice(start, start + pixels)).compute()
            except (RuntimeError, OSError) as error:
                raise InputError(f"{self.name}: cannot be read, so it is damaged: {error}") from error
            yield partial(scene_format.standardise, block, self.name)
