"""The retrieval for a block of scenes: screen, pack, solve and label."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof.flags import FATAL, Reason
from gpuprof.forward import atmosphere, channels, measurement, packing, sampling, state
from gpuprof.level2 import profiles
from gpuprof.reference import spectra
from gpuprof.settings import Settings
from gpuprof_kernels import layout, plan
from gpuprof_kernels.job import Backend, Job


def _job(
    scenes: xr.Dataset,
    air: atmosphere.Atmosphere,
    used: channels.Channels,
    seen: measurement.Measurement,
    pixels: NDArray,
    settings: Settings,
) -> Job:
    tables, inputs = channels.for_kernels(used, pixels, state.slot_count(settings), settings)
    around_347 = np.linspace(*measurement.REFLECTIVITY_RANGE_NM, 100)
    ozone_347 = (
        spectra.ozone_cross_section(settings.data.ozone_cross_section).at(around_347).mean(axis=1, keepdims=True)
    )
    tables["optics_347"] = sampling.optics(np.array([measurement.REFLECTIVITY_NM]), ozone_347)

    inputs |= packing.column_inputs(scenes, air, pixels)
    inputs["scene"][:, layout.RADIANCE_347] = seen.radiance_347[pixels]
    inputs["measured"], inputs["weight"] = np.log(seen.radiance[pixels]), seen.weight[pixels]
    if "common_mode" in scenes:
        mode = scenes["common_mode"].values[np.ix_(pixels, used.columns)]
        inputs["common_mode"] = np.where(np.abs(mode) < 1, mode, 0)
    # Summed in float64, which is exact here, lest the other pixels' channels change the rounding.
    mean_radiance = (
        used.per_window(np.where(seen.weight > 0, seen.radiance, 0).astype(float))[pixels] / seen.counts[pixels]
    )
    inputs["prior"] = state.prior(air.apriori_du, air.cloud_fraction, air.albedo, len(used.bounds), settings)[pixels]
    inputs["prior_error"] = state.prior_error(
        air.apriori_error_du[pixels], mean_radiance, "common_mode" in scenes, settings
    )
    inputs["state"], inputs["progress"] = inputs["prior"].copy(), np.zeros((pixels.size, 3))
    inputs["progress"][:, layout.COST] = -1
    return plan.profile_job(tables, inputs)


def retrieve_block(scenes: xr.Dataset, settings: Settings, backend: Backend) -> xr.Dataset:
    """Level 2 variables, on a `pixel` dimension, for standardised scenes."""
    air = atmosphere.complete(scenes, settings)
    used = channels.select(scenes, settings.fit.windows_nm, settings)
    seen = measurement.prepare(scenes, used, settings.fit)
    flags = air.flags | used.flags | seen.flags
    pixels = channels.tile_order(used, flags & FATAL == 0)

    if not pixels.size:
        solved = plan.no_results(len(used.bounds), state.slot_count(settings), used.columns.size)
    elif settings.forward.correction == "pca":
        from gpuprof.forward import pca

        solved = pca.retrieve(backend, _job(scenes, air, used, seen, pixels, settings), settings.output.spectra)
    else:
        solved = plan.retrieve(backend, _job(scenes, air, used, seen, pixels, settings), settings.output.spectra)

    sound = (solved["progress"][:, layout.OUTCOME] != layout.FAILED) & np.isfinite(solved["errors"]).all(axis=(1, 2))
    if not sound.all():
        flags[pixels[~sound]] |= Reason.SOLVE_FAILED
        pixels, solved = pixels[sound], {name: array[sound] for name, array in solved.items()}
    product = profiles.assemble(scenes, air, used, seen, solved, pixels, flags, settings)
    return product.assign_attrs(packing.provenance(settings, air.stand_ins, backend.name))
