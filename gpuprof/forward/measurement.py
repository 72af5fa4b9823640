"""The measured spectrum as the fit takes it: logarithms, weights and bad channels."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof.flags import BRIGHTEST_PER_SR, Reason
from gpuprof.forward.atmosphere import within
from gpuprof.forward.channels import Channels
from gpuprof.settings import Fit

REFLECTIVITY_NM = 347.0
REFLECTIVITY_RANGE_NM = REFLECTIVITY_NM - 0.6, REFLECTIVITY_NM + 0.6
UV2_START_NM = 310.0
_MIN_CHANNELS = 5


@dataclass(frozen=True)
class Measurement:
    radiance: NDArray  # (pixel, channel); 1 where the channel is left out
    weight: NDArray  # 1 / the error of ln(radiance); 0 where the channel is left out
    counts: NDArray  # (pixel, window)
    radiance_347: NDArray  # 0 where there is none
    flags: NDArray


def prepare(scenes: xr.Dataset, channels: Channels, fit: Fit) -> Measurement:
    with np.errstate(over="ignore"):
        radiance = scenes["normalized_radiance"].values.take(channels.columns, axis=1).astype("f4", copy=False)
        if "normalized_radiance_error" in scenes:
            error = scenes["normalized_radiance_error"].values.take(channels.columns, axis=1).astype("f4", copy=False)
        else:  # as `simulate` leaves it: the noise floors alone apply
            error = np.zeros_like(radiance)
    wanted = channels.inside.copy()
    for low, high in fit.excluded_nm:
        wanted &= ~within(channels.wavelength_nm, low, high)
    floor = np.where(channels.wavelength_nm < UV2_START_NM, *np.array(fit.noise_floors, "f4"))
    with np.errstate(all="ignore"):
        weight = 1 / np.maximum(error / radiance, floor)
    good = wanted & within(radiance, 1e-12, BRIGHTEST_PER_SR) & (error >= 0) & within(weight, 1e-3, 1e7)

    # A window needs half its channels. The likely cause is named too.
    counts = channels.per_window(good)
    short = counts < np.maximum(channels.per_window(wanted) / 2, _MIN_CHANNELS)
    flags = np.where(short.any(axis=1), Reason.TOO_FEW_CHANNELS, 0)
    if short.any():
        for spoilt, reason in (
            (radiance <= 0, Reason.NEGATIVE_RADIANCE),
            (radiance > BRIGHTEST_PER_SR, Reason.SATURATED),
        ):
            flags |= np.where((short & (channels.per_window(wanted & spoilt) > counts / 2)).any(axis=1), reason, 0)
    at_347 = _radiance_347(scenes) * fit.reflectivity_347
    return Measurement(np.where(good, radiance, 1), np.where(good, weight, 0), counts, at_347, flags)


def _radiance_347(scenes: xr.Dataset) -> NDArray:
    near = within(scenes["wavelength"].values, *REFLECTIVITY_RANGE_NM)
    columns = np.flatnonzero(near.any(axis=0))
    radiance = scenes["normalized_radiance"].values[:, columns].astype(float)
    good = near[:, columns] & within(radiance, 1e-12, BRIGHTEST_PER_SR)
    return np.where(good, radiance, 0).sum(axis=1) / np.maximum(good.sum(axis=1), 1)
