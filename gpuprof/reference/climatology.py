"""Monthly zonal means of ozone and temperature."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.errors import InputError
from gpuprof.core.files import PathLike
from gpuprof.physics.tropopause import thermal_tropopause_hpa
from gpuprof.reference.source import ReferenceFile
from gpuprof_kernels.constants import AIR_DU_PER_HPA
from gpuprof_kernels.profile import intake

LN_PRESSURE = np.linspace(
    np.log(intake.TOP_HPA), np.log(intake.BOTTOM_HPA), intake.COLUMN_POINTS
)  # on which columns are tabulated


@dataclass(frozen=True, eq=False)
class _Zonal:
    """Fields (month, latitude, ...). A `month` argument runs from 0 on 1 January to 12 at the year's end."""

    latitude_deg: NDArray

    def corners(self, month: NDArray, latitude_deg: NDArray) -> list[tuple[NDArray, NDArray]]:
        """Flat (month, latitude) indices and weights of bilinear interpolation."""
        zones = self.latitude_deg.size
        zone = np.interp(latitude_deg, self.latitude_deg, np.arange(zones))
        early, south = np.floor(month - 0.5).astype(int), zone.astype(int)
        late, north = month - 0.5 - early, zone - south
        return [
            ((early + i) % 12 * zones + np.minimum(south + j, zones - 1), in_time * in_latitude)
            for i, in_time in enumerate((1 - late, late))
            for j, in_latitude in enumerate((1 - north, north))
        ]

    def _blend(self, field: NDArray, month: NDArray, latitude_deg: NDArray) -> NDArray:
        rows = field.reshape(12 * self.latitude_deg.size, -1)
        return np.sum([rows[index] * weight[:, None] for index, weight in self.corners(month, latitude_deg)], axis=0)


@dataclass(frozen=True, eq=False)
class TropopauseClimatology(_Zonal):
    height_km: NDArray  # above the tropopause
    ppmv: NDArray
    std_ppmv: NDArray
    version: str

    def at(self, month: NDArray, latitude_deg: NDArray, height_km: NDArray) -> tuple[NDArray, NDArray]:
        """Mixing ratio and standard deviation at `height_km` (pixel, ...), log-linear between the file's heights."""
        position = np.interp(height_km, self.height_km, np.arange(self.height_km.size)).reshape(len(height_km), -1)
        lower = np.minimum(position.astype(int), self.height_km.size - 2)

        def sample(field: NDArray) -> NDArray:
            profiles = np.log(self._blend(field, month, latitude_deg))
            below, above = (np.take_along_axis(profiles, lower + step, axis=1) for step in (0, 1))
            return np.exp(below + (position - lower) * (above - below)).reshape(height_km.shape)

        return sample(self.ppmv), sample(self.std_ppmv)


@dataclass(frozen=True, eq=False)
class Climatology(_Zonal):
    above_du: NDArray  # ozone above each of LN_PRESSURE
    met_hpa: NDArray
    met_k: NDArray
    version: str

    @cached_property
    def for_kernels(self) -> dict[str, NDArray]:
        ozone = np.broadcast_arrays(self.above_du, np.diff(self.above_du, append=0), np.arange(LN_PRESSURE.size))
        return {
            "usual_ozone": np.stack(ozone, axis=-1, dtype="f4").reshape(-1, 3),
            "usual_ln_hpa": np.log(self.met_hpa),
            "usual_kelvin": self.met_k.reshape(-1, self.met_hpa.size),
        }

    def temperature_k(self, month: NDArray, latitude_deg: NDArray) -> NDArray:
        """Temperature (pixel, level) at `met_hpa`."""
        return self._blend(self.met_k, month, latitude_deg)

    def tropopause_hpa(self, month: NDArray, latitude_deg: NDArray) -> NDArray:
        return self._blend(self._tropopause_hpa, month, latitude_deg)[:, 0]

    @cached_property
    def _tropopause_hpa(self) -> NDArray:
        profiles = self.met_k.reshape(-1, self.met_hpa.size)
        return thermal_tropopause_hpa(np.broadcast_to(self.met_hpa, profiles.shape), profiles)

    def ozone_above_du(self, month: NDArray, latitude_deg: NDArray, pressure_hpa: NDArray) -> NDArray:
        """Ozone column above `pressure_hpa` (pixel, level)."""
        position = (np.log(np.maximum(pressure_hpa, 1e-9)) - LN_PRESSURE[0]) / (LN_PRESSURE[1] - LN_PRESSURE[0])
        upper = np.clip(position.astype(int), 0, LN_PRESSURE.size - 2)
        fraction, flat = position - upper, self.above_du.ravel()
        above = np.zeros(pressure_hpa.shape)
        for index, weight in self.corners(month, latitude_deg):
            cell = index[:, None] * LN_PRESSURE.size + upper
            above += weight[:, None] * (flat[cell] + fraction * (flat[cell + 1] - flat[cell]))
        return np.maximum(above, 0)


def column_above_du(pressure_hpa: NDArray, ppmv: NDArray) -> NDArray:
    """Integrate a mixing ratio, log-linear between its levels and constant beyond them."""
    density = np.exp(np.interp(LN_PRESSURE, np.log(pressure_hpa), np.log(ppmv)) + LN_PRESSURE)
    steps = (density[1:] + density[:-1]) / 2 * np.diff(LN_PRESSURE)
    return 1e-6 * AIR_DU_PER_HPA * np.cumsum(np.append(density[0], steps))


@cache
def load(path: PathLike | None) -> Climatology:
    file = ReferenceFile(path, "climatology.nc")
    ozone = file.read("ozone", ("month", "latitude", "pressure"), "ppmv")
    if len(ozone) != 12 or ozone.min() <= 0:
        raise InputError(f"{file.path}: `ozone` must be positive and cover 12 months")
    pressure = file.axis("pressure", "hPa")
    return Climatology(
        file.axis("latitude"),
        np.apply_along_axis(lambda ppmv: column_above_du(pressure, ppmv), -1, ozone),
        file.axis("met_pressure", "hPa"),
        file.read("temperature", ("month", "latitude", "met_pressure"), "K"),
        file.version,
    )


@cache
def load_tropopause_based(path: PathLike) -> TropopauseClimatology:
    """A user's file (docs/ancillary.md); none is built in."""
    file = ReferenceFile(path, "")
    ozone, std = (file.read(name, ("month", "latitude", "height"), "ppmv") for name in ("ozone", "ozone_std"))
    if len(ozone) != 12 or min(ozone.min(), std.min()) <= 0:
        raise InputError(f"{file.path}: `ozone` and `ozone_std` must be positive and cover 12 months")
    height = file.axis("height", "km")
    if not -30 <= height[0] < 0 < height[-1] <= 100:
        raise InputError(f"{file.path}: `height` must be in km above the tropopause, and reach to either side of it")
    return TropopauseClimatology(file.axis("latitude"), height, ozone, std, file.version)
