"""Reading one reference file, checked and named."""

import hashlib
from pathlib import Path

import netCDF4
import numpy as np
from numpy.typing import NDArray

from gpuprof.core.errors import InputError
from gpuprof.core.files import DATA, PathLike, open_netcdf


class ReferenceFile:
    """The user's file `path`, or without one the built-in file `default`."""

    def __init__(self, path: PathLike | None, default: str) -> None:
        self.path = DATA / default if path is None else Path(path)
        with open_netcdf(self.path) as file:
            self.attrs = dict(file.__dict__)
            self._variables = {
                name: (v.dimensions, v[...], getattr(v, "units", None))
                for name, v in file.variables.items()
                if isinstance(v, netCDF4.Variable) and np.dtype(v.dtype).kind in "fiu"
            }
        digest = hashlib.sha256(self.path.read_bytes()).hexdigest()[:12]
        name = f"built-in {self.attrs['title']}" if path is None else self.path.name
        self.version = f"{name} (sha256 {digest})"

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def axis(self, name: str, units: str | None = None) -> NDArray:
        """A coordinate, ascending."""
        values = self.read(name, (name,), units)
        if np.any(np.diff(values) <= 0):
            raise InputError(f"{self.path}: `{name}` repeats a value")
        return values

    def read(self, name: str, dimensions: tuple[str, ...], units: str | None = None) -> NDArray:
        """A complete variable, with `dimensions` in that order and each of their coordinates ascending."""
        return self.read_as_stored(name, dimensions, units).astype(float, order="C")

    def read_as_stored(self, name: str, dimensions: tuple[str, ...], units: str | None = None) -> NDArray:
        """The same in the file's own type, for one that is large."""
        if name not in self:
            raise InputError(f"{self.path}: no variable `{name}`; it has {', '.join(self._variables) or 'none'}")
        stored, values, stored_units = self._variables[name]
        if sorted(stored) != sorted(dimensions):
            raise InputError(f"{self.path}: `{name}` must have dimensions {dimensions}, not {stored}")
        if units and stored_units and stored_units != units:
            raise InputError(f"{self.path}: `{name}` must be in {units}, not {stored_units}")
        if not values.size or np.ma.is_masked(values) or not np.isfinite(values := np.asarray(values)).all():
            raise InputError(f"{self.path}: `{name}` has missing values")
        values = values.transpose([stored.index(d) for d in dimensions])
        for axis, dimension in enumerate(dimensions):
            if dimension in self:
                order = np.argsort(np.ma.filled(self._variables[dimension][1].astype(float), np.nan))
                values = values.take(order, axis)
        return values
