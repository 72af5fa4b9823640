"""Surface pressure from the height of the terrain."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.files import PathLike
from gpuprof.reference.source import ReferenceFile
from gpuprof_kernels.constants import STANDARD_HPA


def standard_pressure_hpa(height_m: NDArray) -> NDArray:
    """That of the US Standard Atmosphere."""
    return STANDARD_HPA * (1 - height_m / 44330.8) ** 5.25588


@dataclass(frozen=True, eq=False)
class Terrain:
    latitude_deg: NDArray
    longitude_deg: NDArray
    altitude_m: NDArray
    version: str

    def height_m(self, latitude_deg: NDArray, longitude_deg: NDArray) -> NDArray:
        west = self.longitude_deg[0] - (360 - np.ptp(self.longitude_deg)) / 2
        cell = (
            _nearest(self.latitude_deg, latitude_deg),
            _nearest(self.longitude_deg, (longitude_deg - west) % 360 + west),
        )
        return self.altitude_m[cell].astype(float)

    def pressure_hpa(self, latitude_deg: NDArray, longitude_deg: NDArray) -> NDArray:
        """At the nearest cell's height."""
        return standard_pressure_hpa(self.height_m(latitude_deg, longitude_deg))

    def is_water(self, latitude_deg: NDArray, longitude_deg: NDArray) -> NDArray:
        """Whether the nearest cell lies at sea level exactly. Lakes count as land."""
        return self.height_m(latitude_deg, longitude_deg) == 0


def _nearest(axis: NDArray, values: NDArray) -> NDArray:
    return np.searchsorted((axis[1:] + axis[:-1]) / 2, values)


@cache
def load(path: PathLike | None) -> Terrain:
    file = ReferenceFile(path, "terrain.nc")
    altitude = file.read_as_stored("altitude", ("latitude", "longitude"), "m")
    return Terrain(file.axis("latitude"), file.axis("longitude"), altitude, file.version)
