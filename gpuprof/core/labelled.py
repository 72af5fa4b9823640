"""Labelled arrays without xarray: as much of a Dataset's interface as a block needs on its way from file to file."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.deferred import xr

Labelled: TypeAlias = "xr.Dataset | Bundle"


class Array(NamedTuple):
    dims: tuple[str, ...]
    values: NDArray
    attrs: Mapping[str, Any] = {}
    encoding: Mapping[str, Any] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype


@dataclass(eq=False)
class Bundle:
    variables: dict[str, Array]
    attrs: dict[str, Any] = field(default_factory=dict)
    sizes: dict[str, int] = field(init=False)

    def __post_init__(self) -> None:
        self.sizes = {}
        for name, array in self.variables.items():
            for dimension, size in zip(array.dims, array.shape, strict=True):
                if self.sizes.setdefault(dimension, size) != size:
                    raise ValueError(f"`{name}` has {size} along `{dimension}`, and others {self.sizes[dimension]}")

    def __getitem__(self, name: str) -> Array:
        return self.variables[name]

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def assign(self, variables: Mapping[str, tuple]) -> Self:
        """Each is its dimensions, its values, and perhaps its attributes."""
        added = {name: Array(*parts) for name, parts in variables.items()}
        return replace(self, variables=self.variables | added, attrs=dict(self.attrs))

    def drop_vars(self, names: Collection[str]) -> Self:
        kept = {name: array for name, array in self.variables.items() if name not in names}
        return replace(self, variables=kept, attrs=dict(self.attrs))


def as_dataset(labelled: Labelled) -> xr.Dataset:
    """It shares the values."""
    if not isinstance(labelled, Bundle):
        return labelled
    variables: dict[Hashable, xr.Variable] = {
        name: xr.Variable(*array, fastpath=array.values.ndim > 0) for name, array in labelled.variables.items()
    }
    return xr.Dataset._construct_direct(variables, set(), attrs=dict(labelled.attrs))  # the constructor copies twice
