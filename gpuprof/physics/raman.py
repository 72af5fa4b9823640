"""Rotational Raman scattering by N2 and O2, the cause of the Ring effect (Chance and Spurr 1997)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.physics import rayleigh

_KT_PER_CM = 0.695035 * 250  # at 250 K, typical of the air that scatters


class _Molecule(NamedTuple):
    abundance: float
    rotation_per_cm: float  # B
    distortion_per_cm: float  # D
    spin_weights: tuple[int, int]  # of even and odd J


# O2's spin triplets, 2 cm-1 wide, are far narrower than any slit and are left unsplit.
_AIR = _Molecule(0.78084, 1.989574, 5.76e-6, (6, 3)), _Molecule(0.20946, 1.437682, 4.85e-6, (0, 1))


def _molecule_lines(molecule: _Molecule) -> tuple[NDArray, NDArray]:
    """Energy left in the molecule (cm-1), and each line's share of its anisotropic scattering."""
    j = np.arange(40)
    energy = molecule.rotation_per_cm * j * (j + 1) - molecule.distortion_per_cm * (j * (j + 1)) ** 2
    population = np.take(molecule.spin_weights, j % 2) * (2 * j + 1) * np.exp(-energy / _KT_PER_CM)
    population /= population.sum()
    low, gap = j[:-2], energy[2:] - energy[:-2]
    # Placzek-Teller coefficients for J -> J + 2 and its reverse.
    coupling = 1.5 * (low + 1) * (low + 2) / (2 * low + 3)
    share = np.append(population[:-2] * coupling / (2 * low + 1), population[2:] * coupling / (2 * low + 5))
    return np.append(gap, -gap)[share > 1e-5], share[share > 1e-5]


def lines(wavelength_nm: NDArray) -> tuple[NDArray, NDArray]:
    """Shifts (cm-1), and the share (line, wavelength) of air's scattering that each line takes."""
    shifts, shares = [], []
    for molecule, king in zip(_AIR, rayleigh.king_factors(wavelength_nm)):
        shift, share = _molecule_lines(molecule)
        shifts.append(shift)
        shares.append(np.outer(share, molecule.abundance * (king - 1) / rayleigh.king_factor(wavelength_nm)))
    return np.concatenate(shifts), np.concatenate(shares)


def filling_moments(wavelength_nm: NDArray, sun: NDArray, ozone_per_du: NDArray) -> NDArray:
    """m (3, wavelength): behind N DU of ozone, Raman light exceeds the light it replaces by m0 - N m1 + N^2 m2 / 2."""
    shifts, shares = lines(wavelength_nm)
    source_nm = 1e7 / (1e7 / wavelength_nm + shifts[:, None])
    light = (
        shares / shares.sum(axis=0) * np.interp(source_nm, wavelength_nm, sun) / sun * (source_nm / wavelength_nm) ** 2
    )
    extra = np.interp(source_nm, wavelength_nm, ozone_per_du) - ozone_per_du
    return np.array([light.sum(axis=0) - 1, (light * extra).sum(axis=0), (light * extra**2).sum(axis=0)])
