"""The ozone-profile product, from the kernels' results."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof.flags import FATAL, Reason
from gpuprof.forward import state
from gpuprof.forward.atmosphere import Atmosphere
from gpuprof.forward.packing import ozone_flags
from gpuprof.forward.problem import Problem
from gpuprof.level2 import schema
from gpuprof_kernels import layout
from gpuprof_kernels.constants import LAYERS

_POOR_FIT_RMSE = 3.0  # the paper's screening (Figure 13)
_COLUMNS = {"total": layout.TOTAL, "stratosphere": layout.STRATOSPHERE, "troposphere": layout.TROPOSPHERE}


def geolocation(scenes: xr.Dataset) -> dict[str, NDArray]:
    """For every pixel, retrieved or not; longitudes run from -180 to 180 and azimuths from 0 to 180."""
    names = "time", "latitude", "longitude", "solar_zenith_angle", "viewing_zenith_angle", "relative_azimuth_angle"
    values = {name: scenes[name].values for name in (*names, "row") if name in scenes}
    for name in "latitude_bounds", "longitude_bounds":
        values[name] = scenes[name].values if name in scenes else np.full((scenes.sizes["pixel"], 4), np.nan)
    with np.errstate(invalid="ignore"):
        for name in "longitude", "longitude_bounds", "relative_azimuth_angle":
            values[name] = values[name] - 360 * np.round(values[name] / 360)
    values["relative_azimuth_angle"] = np.abs(values["relative_azimuth_angle"])
    return values


def _retrieved(air: Atmosphere, solved: Mapping[str, NDArray], slots: int) -> dict[str, NDArray]:
    solution, errors, layers = solved["solution"], solved["errors"], solved["layers"]
    ozone, levels = solution[:, :LAYERS], air.levels_hpa
    stratosphere = np.sum(ozone, axis=1, dtype=float, where=np.arange(LAYERS) < air.tropopause_level[:, None])
    total = ozone.sum(axis=1, dtype=float)
    values = {
        "ozone_profile": ozone,
        "total_ozone_column": total,
        "stratosphere_ozone_column": stratosphere,
        "troposphere_ozone_column": total - stratosphere,
        "nongas_param": solution[:, LAYERS:],
    }
    for kind, name in enumerate(("precision", "error")):
        elements = errors[:, layout.FIRST_ELEMENT :, kind]
        values[f"ozone_profile_{name}"], values[f"nongas_param_{name}"] = elements[:, :LAYERS], elements[:, LAYERS:]
        values |= {f"{column}_ozone_{name}": errors[:, row, kind] for column, row in _COLUMNS.items()}
    return values | {
        "ozone_apriori_profile": solved["prior"][:, :LAYERS],
        "ozone_apriori_profile_error": air.apriori_error_du,
        "ozone_profile_pressure": np.sqrt(levels[:, 1:] * np.column_stack([levels[:, 1] / 4, levels[:, 1:-1]])),
        "ozone_profile_altitude": layers[:, layout.MIDDLE_KM],
        "ozone_profile_temperature": layers[:, layout.LAYER_K],
        "ozone_profile_pressure_bounds": np.stack([levels[:, :-1], levels[:, 1:]], axis=2, dtype="f4"),
        "ozone_profile_altitude_bounds": np.stack([layers[:, layout.TOP_KM], layers[:, layout.BOTTOM_KM]], axis=2),
        "ozone_averaging_kernel": solved["kernel"],
        "ozone_noise_correlation_matrix": solved["noise_correlation"],
        "ozone_degrees_of_freedom": solved["information"][:, 0],
        "ozone_information_content": solved["information"][:, 1],
        "tropopause_index": air.tropopause_level,
        "tropopause_pressure": levels[np.arange(len(levels)), air.tropopause_level],
        "surface_pressure": levels[:, -1],
        "surface_albedo": solution[:, layout.ALBEDO - slots],
        "eff_cloud_fraction": np.clip(solution[:, layout.CLOUD_FRACTION], 0, 1),
        "eff_cloud_pressure": air.cloud_hpa,
        "cloud_albedo": solved["scene"][:, layout.CLOUD_ALBEDO],
        "num_iterations": solved["progress"][:, layout.ITERATIONS].astype(int),
        "avg_residuals": solved["fit"][..., 0],
        "fit_RMS": solved["fit"][..., 1],
    }


def _spectra(problem: Problem, solved: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """On the scenes' own channels, NaN where one was not fitted."""
    radiance, weight = problem.seen.radiance, problem.seen.weight
    fitted = {
        "fitted_wavelengths": problem.used.wavelength_nm,
        "normalized_radiance": radiance,
        "normalized_radiance_error": radiance / np.where(weight > 0, weight, 1),
        "simulated_normalized_radiance": radiance * np.exp(-solved["residual"]),
        "ring_spectrum": solved["ring"],
    }
    spectra = {name: np.full(problem.scenes["wavelength"].shape, np.nan, "f4") for name in fitted}
    for name, values in fitted.items():
        spectra[name][:, problem.used.columns] = np.where(weight > 0, values, np.nan)
    return spectra


def assemble(problem: Problem, solved: Mapping[str, NDArray]) -> xr.Dataset:
    """Label the kernels' results, which this overwrites with fill values wherever a pixel was not retrieved."""
    scenes, settings, outcome = problem.scenes, problem.settings, solved["progress"][:, layout.OUTCOME]
    failed = (outcome == layout.FAILED) | ~np.isfinite(solved["errors"]).all(axis=(1, 2))
    flags = problem.flags | np.where(failed & (problem.flags & FATAL == 0), Reason.SOLVE_FAILED, 0)
    absent, converged = flags & FATAL > 0, outcome == layout.CONVERGED
    for array in solved.values():
        array[absent] = 0  # they hold whatever the memory did

    values = _retrieved(problem.air, solved, state.slot_count(settings))
    values["num_wavelengths_in_fit_windows"] = problem.seen.counts
    values["num_wavelengths_in_fit"] = problem.seen.counts.sum(axis=1)
    if settings.output.spectra:
        values |= _spectra(problem, solved)
    warnings = ozone_flags(values["ozone_profile"]) | np.where(converged, 0, Reason.NOT_CONVERGED)
    warnings |= np.where((values["fit_RMS"] > _POOR_FIT_RMSE).any(axis=1), Reason.POOR_FIT, 0)
    flags |= np.where(absent, 0, warnings)
    for array in values.values():
        array[absent] = np.nan if array.dtype.kind == "f" else 0

    values |= {"exit_status": np.where(absent, -1, converged), "reason_flags": flags}
    values["nongas_param_names"], values["nongas_param_units"] = map(np.array, state.parameter_labels(settings))
    values["window_nm"] = np.array(settings.fit.windows_nm)
    return schema.build(geolocation(scenes) | values, "Ozone profiles")
