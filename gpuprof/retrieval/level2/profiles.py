"""The ozone-profile product, from the kernels' results."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.flags import FATAL, Reason
from gpuprof.core.labelled import Bundle, Labelled
from gpuprof.forward import measurement, state
from gpuprof.forward.atmosphere import said_clear
from gpuprof.forward.packing import ozone_flags
from gpuprof.forward.problem import Problem
from gpuprof.retrieval.level2 import quality, schema
from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.profile import intake, layout

_POOR_FIT_RMSE = 3.0  # the paper's screening (Figure 13)
_MAX_SPIKES = 0.1  # of the channels; more make a poor fit
_MAX_DISTANCE = 25.0  # chi-square; with six degrees of freedom, one sound pixel in 3,000 passes it
_HEAVY_SO2_DU = 30.0
_UNSEEN_HAZE = 0.015  # cloud fraction beyond that of a cloud product that says clear
_SULFATE_SHIFT = 1.7  # in a priori errors, what clean air seldom reaches


def geolocation(scenes: Labelled) -> dict[str, NDArray]:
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


def _retrieved(solved: Mapping[str, NDArray], slots: int) -> dict[str, NDArray]:
    solution, errors, layers, scene = solved["solution"], solved["errors"], solved["layers"], solved["scene"]
    nongas, summary = np.r_[layout.CLOUD_FRACTION, layout.FIRST_SLOT : solution.shape[1]], solved["summary"]
    tropopause, surface_hpa = scene[:, layout.STRATOSPHERE_LAYERS].astype(int), scene[:, layout.GROUND_HPA]
    values = {
        "ozone_profile": solution[:, :LAYERS],
        **{f"{column}_ozone_column": summary[:, row] for row, column in enumerate(schema.COLUMNS)},
        "nongas_param": solution[:, nongas],
        "so2_column": solution[:, layout.SO2],
        "so2_pressure": np.minimum(np.exp(np.clip(solution[:, layout.SO2_HEIGHT], 0, 10)), surface_hpa),
        "temperature_offset": solution[:, layout.TEMPERATURE],
        "aerosol_index": solved["aerosol_index"][:, 0],
    }
    for kind, name in enumerate(("precision", "error")):
        elements = errors[:, layout.FIRST_ELEMENT :, kind]
        values[f"ozone_profile_{name}"], values[f"nongas_param_{name}"] = elements[:, :LAYERS], elements[:, nongas]
        values[f"so2_{name}"], values[f"temperature_offset_{name}"] = (
            elements[:, layout.SO2],
            elements[:, layout.TEMPERATURE],
        )
        values |= {f"{column}_ozone_{name}": errors[:, row, kind] for row, column in enumerate(schema.COLUMNS)}
    for row, column in enumerate(schema.COLUMNS):
        values |= {
            f"{column}_ozone_{name}_error": solved["budget"][:, row, k] for k, name in enumerate(schema.ERROR_SOURCES)
        }
    return values | {
        "ozone_apriori_profile": solved["apriori"],
        "ozone_apriori_profile_error": solved["apriori_error"],
        "ozone_profile_pressure": solved["middle_hpa"],
        "ozone_profile_altitude": layers[:, layout.MIDDLE_KM],
        "ozone_profile_temperature": layers[:, layout.LAYER_K],
        "ozone_profile_pressure_bounds": solved["bounds_hpa"],
        "ozone_profile_altitude_bounds": solved["bounds_km"],
        "ozone_averaging_kernel": solved["kernel"],
        "ozone_noise_correlation_matrix": solved["noise_correlation"],
        "ozone_degrees_of_freedom": solved["information"][:, layout.FREEDOM],
        "troposphere_degrees_of_freedom": summary[:, layout.LOW_FREEDOM],
        "ozone_information_content": solved["information"][:, layout.SHANNON],
        "ozone_apriori_distance": solved["information"][:, layout.DISTANCE],
        "tropopause_index": tropopause,
        "tropopause_pressure": solved["bounds_hpa"][np.arange(len(scene)), tropopause - 1, 1],
        "surface_pressure": surface_hpa,
        "surface_albedo": solution[:, layout.ALBEDO - slots],
        "eff_cloud_fraction": np.clip(solution[:, layout.CLOUD_FRACTION], 0, 1),
        "eff_cloud_pressure": scene[:, layout.CLOUD_HPA],
        "cloud_albedo": scene[:, layout.CLOUD_ALBEDO],
        "num_iterations": solved["progress"][:, layout.ITERATIONS].astype(int),
        "avg_residuals": solved["fit"][..., layout.PERCENT],
        "fit_RMS": solved["fit"][..., layout.RMSE],
    }


def _spectra(problem: Problem, solved: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """On the scenes' own channels, NaN where one was not fitted."""
    radiance, weight = solved["ratio"][:, : problem.used.columns.size], solved["used_weight"]
    fitted = {
        "fitted_wavelengths": solved["wavelength"] + layout.ORIGIN_NM,
        "normalized_radiance": radiance,
        "normalized_radiance_error": radiance / np.where(weight > 0, weight, 1),
        "simulated_normalized_radiance": radiance * np.exp(-solved["residual"]),
        "ring_spectrum": solved["ring"],
    }
    spectra = {name: np.full(problem.scenes["wavelength"].shape, np.nan, "f4") for name in fitted}
    for name, values in fitted.items():
        spectra[name][:, problem.used.columns] = np.where(weight > 0, values, np.nan)
    return spectra


def _like_sulfate(problem: Problem, values: Mapping[str, NDArray], sunk: NDArray) -> NDArray:
    """Stratospheric haze fits as well as clean air, and hardly moves the aerosol index. It shows as brightness that
    the cloud product did not see, together with ozone that seems to have sunk from its height to the troposphere.
    """
    hazy = said_clear(problem.scenes) & (values["eff_cloud_fraction"] > problem.air.cloud_fraction + _UNSEEN_HAZE)
    return hazy & (sunk > _SULFATE_SHIFT)


def _warnings(
    problem: Problem, values: Mapping[str, NDArray], converged: NDArray, solved: Mapping[str, NDArray]
) -> NDArray:
    summary, unplaced = solved["summary"], problem.flags & Reason.CLOUD_PRESSURE_ASSUMED > 0
    ragged = values["num_spikes"] > _MAX_SPIKES * values["num_wavelengths_in_fit"]
    tests = {
        Reason.NOT_CONVERGED: ~converged,
        Reason.POOR_FIT: (values["fit_RMS"] > _POOR_FIT_RMSE).any(axis=1) | ragged,
        Reason.HEAVY_AEROSOL: quality.heavy_aerosol(values["aerosol_index"])
        | _like_sulfate(problem, values, summary[:, layout.SUNK]),
        Reason.HEAVY_SO2: values["so2_column"] > _HEAVY_SO2_DU,
        Reason.UNKNOWN_HEIGHT: unplaced & (values["eff_cloud_fraction"] > quality.UNKNOWN_CLOUD),
        Reason.FAR_FROM_APRIORI: values["ozone_apriori_distance"] > _MAX_DISTANCE,
        Reason.SPIKES_DROPPED: values["num_spikes"] > 0,
        Reason.SNOW_ASSUMED: solved["scene"][:, layout.SNOW] > 0,
    }
    return ozone_flags(summary[:, layout.TOTAL], summary[:, layout.LEAST_LAYER]) | quality.raised(tests)


def assemble(problem: Problem, solved: Mapping[str, NDArray]) -> Bundle:
    """Label the kernels' results, which this overwrites with fill values wherever a pixel was not retrieved."""
    scenes, settings, outcome = problem.scenes, problem.settings, solved["progress"][:, layout.OUTCOME]
    failed = (outcome == layout.FAILED) | np.isnan(solved["summary"][:, layout.UNSOUND])
    flags = problem.flags | measurement.flags(solved["faults"])
    flags |= np.where(failed & (flags & FATAL == 0), Reason.SOLVE_FAILED, 0)
    absent, converged = flags & FATAL > 0, outcome == layout.CONVERGED
    blank = np.flatnonzero(absent)
    for array in solved.values():
        array[blank] = 0  # they hold whatever the memory did

    values = _retrieved(solved, state.slot_count(settings))
    spikes = solved["fit"][..., layout.SPIKES].astype(int)
    counts = values["num_wavelengths_in_fit_windows"] = solved["census"][..., intake.GOOD].astype(int) - spikes
    values["num_wavelengths_in_fit"], values["num_spikes"] = counts.sum(axis=1), spikes.sum(axis=1)
    if settings.output.spectra:
        values |= _spectra(problem, solved)
    flags |= np.where(absent, 0, _warnings(problem, values, converged, solved))
    for array in values.values():
        array[blank] = np.nan if array.dtype.kind == "f" else 0

    values |= {
        "exit_status": np.where(absent, -1, converged),
        "reason_flags": flags,
        "qa_value": quality.qa_value(flags),
    }
    values["nongas_param_names"], values["nongas_param_units"] = map(np.array, state.parameter_labels(settings))
    values["window_nm"] = np.array(settings.fit.windows_nm)
    return schema.label(geolocation(scenes) | values, schema.PROFILE_TITLE)
