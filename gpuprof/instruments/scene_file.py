"""Scenes from a scene file, a Zarr store or a dataset, block by block."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.files import PathLike, open_netcdf
from gpuprof.instruments import scene_checks
from gpuprof.instruments import scenes as scene_format
from gpuprof.instruments.scenes import OWN_DIMS, SWATH

_MAX_SAMPLES = 1 << 25  # of any one variable in a block, which bounds its memory
_MAX_PASSENGER = 1_000_000  # values, or values a pixel, of a variable that is only passed through
_FIRST_SLAB = 256  # pixels, which settle most questions about a whole file
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
_log = logging.getLogger(__name__)


def is_zarr(path: PathLike) -> bool:
    return any((Path(path) / name).is_file() for name in ("zarr.json", ".zgroup"))


@contextmanager
def open_scenes(path: PathLike, needs: Sequence[str]) -> Iterator[SceneSource]:
    """A scene file or a Zarr store."""
    if not is_zarr(path):
        with open_netcdf(path) as file:
            store = xr.backends.NetCDF4DataStore(file, lock=False)
            try:
                scenes = xr.open_dataset(store, engine="store", cache=False, **_UNDECODED)
            except (ValueError, RuntimeError) as error:
                raise InputError(f"{path}: cannot be decoded: {error}") from error
            yield SceneSource(scenes, str(path), needs)
        return
    with open_zarr(path) as scenes:
        yield SceneSource(_storable(scenes), str(path), needs)


def open_zarr(path: PathLike) -> xr.Dataset:
    if find_spec("zarr") is None:
        raise InputError(f"{path}: reading Zarr needs the `zarr` package: pip install 'gpuprof-ozone[zarr]'")
    try:
        return xr.open_dataset(Path(path), engine="zarr", consolidated=False, cache=False, **_UNDECODED)
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise InputError(f"{path}: cannot be read as Zarr: {error}") from error


def _storable(scenes: xr.Dataset) -> xr.Dataset:
    """Zarr's attributes may be any JSON, which netCDF cannot hold."""

    def flat(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
        return {key: str(v) if isinstance(v, bool | dict | None) else v for key, v in attrs.items()}

    for variable in scenes.variables.values():
        variable.attrs = flat(variable.attrs)
    return scenes.assign_attrs(flat(scenes.attrs))


class SceneSource:
    """`needs` holds `normalized_radiance` for a retrieval. Otherwise variables that are not ours pass through."""

    level1b = False
    calibration: Mapping[str, Path] | None = None

    def __init__(self, scenes: xr.Dataset, name: str, needs: Sequence[str]) -> None:
        self.name, self._leading = name, scene_format.check_form(scenes, name, needs)
        self._measured, self._about = "normalized_radiance" in needs, scenes.attrs
        self.attrs: dict[str, Any] = {"input": Path(name).name}
        carried = {"source": "input_source", "instrument": "instrument"}
        self.attrs |= {ours: str(scenes.attrs[key]) for key, ours in carried.items() if key in scenes.attrs}

        single = [dimension for dimension, size in self._leading.items() if size == 1]
        dropped = sorted(single, key=SWATH.__contains__)[: max(len(self._leading) - 2, 0)]
        self._leading = {d: size for d, size in self._leading.items() if d not in dropped}
        sizes = list(self._leading.values())
        self.shape: dict[str, int] = dict(zip(SWATH, sizes)) if len(sizes) == 2 else {"pixel": prod(sizes)}
        self._variables = {
            str(key): variable.isel(dict.fromkeys(dropped, 0), missing_dims="ignore") if dropped else variable
            for key, variable in scenes.variables.items()
            if key in OWN_DIMS or (not self._measured and self._passes(str(key), scenes))
        }
        if self._measured:
            self._variables.pop("ozone", None)
        self._survey()

    def days(self) -> NDArray:
        """The dates on which it measured."""
        days = np.unique(np.concatenate([np.unique(time.astype("M8[D]")) for (time,) in self._slabs("time")]))
        return days[~np.isnat(days)]

    def blocks(self, pixels: int) -> Iterator[Callable[[], xr.Dataset]]:
        for block in self._read(self._variables, pixels, pixels):
            yield partial(self._standardise, block)

    def _values_a_pixel(self, variable: xr.Variable) -> int:
        return prod(size for dimension, size in variable.sizes.items() if dimension not in self._leading)

    def _passes(self, name: str, scenes: xr.Dataset) -> bool:
        variable = scenes.variables[name]
        if self._values_a_pixel(variable) > _MAX_PASSENGER:
            _log.warning("%s: left out, as too large to pass through: %s", self.name, name)
            return False
        if name in self.shape:  # it can label the result's dimension only if that is the plain `pixel`
            return variable.dims == ("pixel",) == tuple(self._leading) and variable.dtype.kind != "O"
        return name != "pixel" and not {"pixel", *self.shape} & (set(variable.dims) - set(self._leading))

    def _survey(self) -> None:
        """Settle what holds for the whole file, so that nothing depends on where a block begins."""
        self._band = np.full(self._variables["channel_band"].sizes["channel"], np.nan)
        for (band,) in self._slabs("channel_band"):  # `concat` repeats it for each pixel, and `where` blanks some
            self._band = np.fmax(self._band, np.fmax.reduce(band))
            if not (np.isnan(self._band).any() and set(self._leading) & set(self._variables["channel_band"].dims)):
                break
        if "pressure_levels" in self._variables and scene_checks.prevails(
            self._slabs("pressure_levels"), lambda hpa: (hpa[:, 0] < hpa[:, -1], hpa[:, 0] > hpa[:, -1])
        ):
            turn = dict.fromkeys(("level", "layer"), slice(None, None, -1))
            self._variables = {name: v.isel(turn, missing_dims="ignore") for name, v in self._variables.items()}
        scene_checks.refuse_slips(self._variables, self._slabs, self.name)
        self._follows_sun = scene_checks.follows_the_sun(self._slabs)
        view = self._slabs("viewing_zenith_angle", "relative_azimuth_angle")
        self._sign_turns_azimuth = scene_checks.prevails(view, scene_checks.azimuth_runs_through_nadir)
        if self._sign_turns_azimuth:
            _log.warning(
                "%s: the azimuth does not turn at nadir, so 180 degrees are added where the viewing angle is negative",
                self.name,
            )

    def _slabs(self, *names: str) -> Iterator[list[NDArray]]:
        for slab in self._read(names, _FIRST_SLAB, _MAX_SAMPLES // 32):
            arrays = [scene_format.values_of(name, slab[name], self.name) for name in names]
            yield [np.broadcast_to(array, (max(map(len, arrays)), *array.shape[1:])) for array in arrays]

    def _read(self, names: Iterable[str], first: int, then: int) -> Iterator[dict[str, xr.Variable]]:
        """Variables on a flat `pixel` axis: about `first` pixels, and `then` at a time, in whole scanlines."""
        variables = {name: self._variables[name] for name in names}
        most = _MAX_SAMPLES // max(map(self._values_a_pixel, variables.values()))
        (along, lines), *across = self._leading.items() or [("pixel", 1)]
        start, width = 0, prod(size for _, size in across)
        while start < lines:
            stop = min(start + max(min(then if start else first, most) // width, 1), lines)
            sizes = {along: stop - start, **dict(across)}
            try:
                read = {n: v.isel({along: slice(start, stop)}, missing_dims="ignore") for n, v in variables.items()}
                read = {name: variable.to_base_variable().compute() for name, variable in read.items()}
            except (RuntimeError, OSError, ValueError, EOFError) as error:
                raise InputError(f"{self.name}: cannot be read, so it is damaged: {error}") from error
            yield {name: _flatten(variable, sizes, name == "latitude") for name, variable in read.items()}
            start = stop

    def _standardise(self, block: dict[str, xr.Variable]) -> xr.Dataset:
        band = scene_format.values_of("channel_band", block["channel_band"], self.name)
        if np.any(np.abs(band - self._band) > 0):
            raise InputError(f"{self.name}: `channel_band` differs between pixels; give each layout its own scenes")
        unplaced = np.isnan(self._band)
        block = block | {"channel_band": xr.Variable("channel", np.nan_to_num(self._band))}
        scenes = scene_format.standardise(xr.Dataset(block, attrs=self._about), self.name)
        scenes = scene_checks.blank_slips(scenes, self._follows_sun)
        if unplaced.any():
            scenes["wavelength"] = scenes.variables["wavelength"].where(xr.Variable("channel", ~unplaced))
        zenith, azimuth = scenes.variables["viewing_zenith_angle"], scenes.variables["relative_azimuth_angle"]
        if (signed := (zenith.values < 0) & (zenith.values >= -90)).any():
            scenes["viewing_zenith_angle"] = zenith.copy(data=np.where(signed, -zenith.values, zenith.values))
            turn = np.copysign(180, azimuth.values) * (signed & self._sign_turns_azimuth)
            scenes["relative_azimuth_angle"] = azimuth.copy(data=azimuth.values - turn)
        scenes.encoding["swath"] = len(self.shape) > 1
        return scene_format.ascending(scenes) if self._measured else scenes


def _flatten(variable: xr.Variable, sizes: Mapping[str, int], always: bool) -> xr.Variable:
    """With the dimensions `sizes` merged into `pixel`. One that has none of them stays as it is, unless `always`."""
    if not always and (sizes.keys().isdisjoint(variable.dims) or list(sizes) == ["pixel"]):
        return variable
    own = {dimension: size for dimension, size in variable.sizes.items() if dimension not in sizes}
    values = variable.copy(data=variable.values) if variable.dtype.kind in "MO" else variable
    spread = values.set_dims({**sizes, **own}).data
    return xr.Variable(("pixel", *own), spread.reshape(-1, *own.values()), variable.attrs)
