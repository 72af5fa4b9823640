"""The table's range, its nodes and its file."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class _Limits(NamedTuple):
    solar_zenith_deg: float = 88.0
    viewing_zenith_deg: float = 75.0
    surface_hpa: tuple[float, float] = (100.0, 1060.0)
    total_ozone_du: tuple[float, float] = (100.0, 600.0)
    wavelength_nm: tuple[float, float] = (263.0, 384.0)


LIMITS = _Limits()


def _nodes_deg(largest_deg: float, count: int) -> NDArray:
    """Chebyshev nodes in sqrt(cos angle), through which one polynomial interpolates."""
    lowest = np.sqrt(np.cos(np.radians(largest_deg)))
    unit = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    return np.degrees(np.arccos((lowest + (1 - lowest) * unit) ** 2))


SOLAR_NODES_DEG = _nodes_deg(LIMITS.solar_zenith_deg, 10)
VIEWING_NODES_DEG = _nodes_deg(LIMITS.viewing_zenith_deg, 5)
