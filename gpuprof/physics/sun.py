"""Where the sun is."""

import numpy as np
from numpy.typing import NDArray


def distance_au(time: np.datetime64) -> float:
    """From the Earth, by the Astronomical Almanac's low-precision formula."""
    anomaly = np.radians(357.529 + 0.98560028 * ((time - np.datetime64("2000-01-01T12")) / np.timedelta64(1, "D")))
    return float(1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly))


def relative_azimuth_deg(solar_deg: NDArray, viewing_deg: NDArray) -> NDArray:
    """0 to 180, and 180 in the backscatter plane, for azimuths from the pixel towards the sun and the satellite."""
    with np.errstate(invalid="ignore"):
        return np.abs((solar_deg - viewing_deg) % 360 - 180)
