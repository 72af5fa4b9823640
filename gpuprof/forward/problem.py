"""A block of scenes, screened and packed for the retrieval."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof.flags import FATAL, Reason
from gpuprof.forward import atmosphere, channels, measurement, packing, sampling, state
from gpuprof.reference import spectra
from gpuprof.settings import Settings
from gpuprof_kernels import layout, plan
from gpuprof_kernels.job import Job


class Problem:
    """`pixels` lists those that can be retrieved, in the order in which the kernels take them."""

    def __init__(self, scenes: xr.Dataset, settings: Settings) -> None:
        self.scenes, self.settings = scenes, settings
        self.air = atmosphere.complete(scenes, settings)
        self.used = channels.select(scenes, settings.fit.windows_nm, settings)
        self.seen = measurement.prepare(scenes, self.used, settings.fit)
        self.flags = self.air.flags | self.used.flags | self.seen.flags
        self.pixels = channels.tile_order(self.used, self.flags & FATAL == 0)

    def drop(self, which: NDArray, reason: Reason) -> None:
        """Give up those of `pixels` that `which` marks."""
        self.flags[self.pixels[which]] |= reason
        self.pixels = self.pixels[~which]

    def job(self) -> Job:
        scenes, settings, air, used, seen, pixels = (
            self.scenes,
            self.settings,
            self.air,
            self.used,
            self.seen,
            self.pixels,
        )
        tables, inputs = channels.for_kernels(used, pixels, state.slot_count(settings), settings)
        around_347 = np.linspace(*measurement.REFLECTIVITY_RANGE_NM, 100)
        ozone_347 = spectra.ozone_cross_section(settings.data.ozone_cross_section).at(around_347)
        tables["optics_347"] = sampling.optics(
            np.array([measurement.REFLECTIVITY_NM]), ozone_347.mean(1, keepdims=True)
        )

        inputs |= packing.column_inputs(scenes, air, pixels)
        inputs["scene"][:, layout.RADIANCE_347] = seen.radiance_347[pixels]
        inputs["measured"], inputs["weight"] = np.log(seen.radiance[pixels]), seen.weight[pixels]
        if "common_mode" in scenes:
            mode = scenes["common_mode"].values[np.ix_(pixels, used.columns)]
            inputs["common_mode"] = np.where(np.abs(mode) < 1, mode, 0)
        # Summed in float64, lest the channels that other pixels bring along change the rounding.
        mean = used.per_window((seen.radiance * (seen.weight > 0)).astype(float))[pixels] / seen.counts[pixels]
        inputs["prior"] = state.prior(air.apriori_du, air.cloud_fraction, air.albedo, len(used.bounds), settings)[
            pixels
        ]
        inputs["prior_error"] = state.prior_error(air.apriori_error_du[pixels], mean, "common_mode" in scenes, settings)
        inputs["state"], inputs["progress"] = inputs["prior"].copy(), plan.fresh_progress(pixels.size)
        return plan.profile_job(tables, inputs)
