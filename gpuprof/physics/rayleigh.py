"""Scattering by dry air, after Bodhaine et al. (1999)."""

from numpy.typing import NDArray


def cross_section_cm2(wavelength_nm: NDArray) -> NDArray:
    """Equation 29, for 360 ppm of CO2."""
    um2 = (wavelength_nm / 1e3) ** 2
    return 1e-28 * (1.0455996 - 341.29061 / um2 - 0.90230850 * um2) / (1 + 0.0027059889 / um2 - 85.968563 * um2)


def king_factors(wavelength_nm: NDArray) -> tuple[NDArray, NDArray]:
    """Of N2 and of O2 (equations 5 and 6)."""
    um2 = (wavelength_nm / 1e3) ** 2
    return 1.034 + 3.17e-4 / um2, 1.096 + 1.385e-3 / um2 + 1.448e-4 / um2**2


def king_factor(wavelength_nm: NDArray) -> NDArray:
    """Of air (equation 23)."""
    nitrogen, oxygen = king_factors(wavelength_nm)
    return (78.084 * nitrogen + 20.946 * oxygen + 0.934 + 0.036 * 1.15) / 100


def anisotropy(wavelength_nm: NDArray) -> NDArray:
    """b in the phase function 1 + b P2(cos angle); it is 1/2 without depolarisation."""
    king = king_factor(wavelength_nm)
    depolarisation = 6 * (king - 1) / (3 + 7 * king)
    return (1 - depolarisation) / (2 + depolarisation)
