"""The solar reference spectrum and the ozone cross sections, on vacuum wavelengths."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from gpuprof.errors import InputError
from gpuprof.files import PathLike
from gpuprof.reference.source import ReferenceFile
from gpuprof_kernels.constants import MOLECULES_PER_DU, REFERENCE_K, TEMPERATURE_SCALE_K


@dataclass(frozen=True, eq=False)
class SolarSpectrum:
    wavelength_nm: NDArray
    irradiance: NDArray  # any units: only its structure matters
    version: str


@dataclass(frozen=True, eq=False)
class CrossSection:
    wavelength_nm: NDArray
    coefficients: NDArray  # (3, wavelength), per DU, of 1, t and t^2; t = (T - REFERENCE_K) / TEMPERATURE_SCALE_K
    version: str

    def at(self, wavelength_nm: NDArray) -> NDArray:
        """The three coefficients at other wavelengths."""
        return np.array([np.interp(wavelength_nm, self.wavelength_nm, row) for row in self.coefficients])

    def per_du(self, wavelength_nm: NDArray, temperature_k: NDArray) -> NDArray:
        """Optical depth (temperature, wavelength) of one DU."""
        return _powers(temperature_k) @ self.at(wavelength_nm)


def _powers(temperature_k: NDArray) -> NDArray:
    return np.vander((temperature_k - REFERENCE_K) / TEMPERATURE_SCALE_K, 3, increasing=True)


@cache
def solar_spectrum(path: PathLike | None) -> SolarSpectrum:
    file = ReferenceFile(path, "solar_spectrum.nc")
    irradiance = file.read("irradiance", ("wavelength",))
    if irradiance.min() <= 0:
        raise InputError(f"{file.path}: `irradiance` must be positive")
    return SolarSpectrum(file.axis("wavelength", "nm"), irradiance, file.version)


@cache
def ozone_cross_section(path: PathLike | None) -> CrossSection:
    """The least-squares quadratic in temperature through the file's spectra."""
    file = ReferenceFile(path, "ozone_cross_section.nc")
    temperature = file.axis("temperature", "K")
    if temperature.size < 3:
        raise InputError(f"{file.path}: a quadratic in temperature needs three temperatures, not {temperature.size}")
    sigma = MOLECULES_PER_DU * file.read("cross_section", ("temperature", "wavelength"), "cm2")
    return CrossSection(file.axis("wavelength", "nm"), np.linalg.pinv(_powers(temperature)) @ sigma, file.version)
