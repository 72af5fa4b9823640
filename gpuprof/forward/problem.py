"""A block of scenes, checked and packed for the retrieval."""

import numpy as np

from gpuprof.core.flags import FATAL, Reason
from gpuprof.core.labelled import Labelled
from gpuprof.core.settings import Settings
from gpuprof.forward import atmosphere, bands, channels, measurement, state
from gpuprof.reference import climatology
from gpuprof_kernels.job import Job
from gpuprof_kernels.profile import layout, plan


class Problem:
    def __init__(self, scenes: Labelled, settings: Settings) -> None:
        self.scenes, self.settings, self._extent_nm = scenes, settings, channels.extents_nm(scenes)
        self.air = atmosphere.check(scenes, settings)
        self.used = channels.select(scenes, self._extent_nm, settings.fit.windows_nm, settings)
        self.flags = self.air.flags | self.used.flags  # the kernels add those of the spectrum

    def job(self) -> Job:
        scenes, settings, used, slots = self.scenes, self.settings, self.used, state.slot_count(self.settings)
        tables, band_columns = bands.for_kernels(self._extent_nm, used.columns.size, settings)
        own, inputs = measurement.spectra(scenes, np.append(used.columns, band_columns))
        tables |= own | measurement.rules(used, settings) | channels.tables_for(used, slots, settings)
        tables |= climatology.load(settings.data.climatology).for_kernels
        tables |= state.unknowns("common_mode" in scenes, settings)
        if settings.fit.rough_start and settings.fit.max_iterations > 1:
            tables |= channels.rough_tables(used, slots, settings)

        inputs |= self.air.inputs | {"slit": used.slit, "has_slit": used.sound | (used.flags > 0)[:, None]}
        known, scene = settings.apriori, inputs["scene"].copy()
        cloud_error = np.where(self.flags & Reason.CLOUD_PRESSURE_ASSUMED, *known.cloud_pressure_errors[::-1])
        scene[:, layout.CLOUD_ERROR_DU] = cloud_error
        scene[:, layout.CALIBRATION_ERROR] = np.where(self.flags & Reason.UNCALIBRATED, *known.calibration_errors[::-1])
        if "common_mode" in scenes:
            mode = scenes["common_mode"].values.take(used.columns, axis=1)
            inputs["common_mode"] = np.where(np.abs(mode) < 1, mode, 0)
        inputs |= {"scene": scene, "prior": state.prior(0, self.air, len(used.bounds), settings)}
        inputs["prior_error"] = state.prior_error(cloud_error, "common_mode" in scenes, settings)
        return plan.profile_job(tables, inputs, channels.tile_order(used, self.flags & FATAL == 0))
