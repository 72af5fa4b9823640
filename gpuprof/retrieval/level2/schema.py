"""Every Level 2 variable, named and grouped as in SAO's TEMPO O3PROF product."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.deferred import xr
from gpuprof.core.flags import flag_attrs
from gpuprof.core.labelled import Array, Bundle, as_dataset
from gpuprof.retrieval.level2 import ground
from gpuprof.version import VERSION

FORMAT_VERSION = 2
PROFILE_TITLE, TOTAL_OZONE_TITLE = "Ozone profiles", "Total ozone and aerosol index"
COLUMNS = "total", "stratosphere", "troposphere"
ERROR_SOURCES = {"temperature": "temperature", "cloud": "cloud pressure", "calibration": "radiometric calibration"}
EPOCH = np.datetime64("2010-01-01", "ns")
TIME_UNITS = "seconds since 2010-01-01 00:00:00"
# A reader that does not look into groups shows nothing but the attributes, and of each only the beginning.
SIGNPOST = {
    "data_location": 'in groups: open with engine="gpuprof", group="product" or gpuprof.open_l2. '
    "`gpuprof export` writes a file without groups, for CDO, NCO and HARP."
}


class Variable(NamedTuple):
    group: str
    long_name: str
    units: str | None
    dims: tuple[str, ...] = ()  # those after the pixel dimensions
    dtype: str = "f4"
    attrs: Mapping[str, object] = {}
    per_pixel: bool = True


def _geolocation(name: str, units: str | None, dtype: str = "f4", **attrs: object) -> Variable:
    return Variable("geolocation", name.replace("_", " "), units, (), dtype, {"standard_name": name, **attrs})


def _with_errors(name: str, stem: str, text: str, dims: tuple[str, ...] = (), units: str = "DU") -> dict[str, Variable]:
    return {
        name: Variable("product", text, units, dims),
        f"{stem}_precision": Variable("product", f"{text}: one-sigma error from measurement noise", units, dims),
        f"{stem}_error": Variable("product", f"{text}: one-sigma solution error, noise and smoothing", units, dims),
    }


def _support(text: str, units: str | None, *dims: str, dtype: str = "f4") -> Variable:
    return Variable("support_data", text, units, dims, dtype)


def constant(text: str, units: str | None, *dims: str, dtype: str = "f8") -> Variable:
    """One that is the same for every pixel, and is stored once."""
    return Variable("support_data", text, units, dims, dtype, per_pixel=False)


def _quality(text: str, units: str | None, *dims: str, dtype: str = "f4", **attrs: object) -> Variable:
    return Variable("qa_statistics", text, units, dims, dtype, attrs)


def _spectrum(text: str, units: str) -> Variable:
    return Variable("diagnostic", text, units, ("channel",))


VARIABLES: dict[str, Variable] = {
    "time": _geolocation("time", None, "M8[ns]", units_metadata="leap_seconds: none"),
    "latitude": _geolocation("latitude", "degrees_north", bounds="latitude_bounds"),
    "longitude": _geolocation("longitude", "degrees_east", bounds="longitude_bounds"),
    "latitude_bounds": Variable("geolocation", "", "degrees_north", ("corner",)),
    "longitude_bounds": Variable("geolocation", "", "degrees_east", ("corner",)),
    "solar_zenith_angle": _geolocation("solar_zenith_angle", "degree"),
    "viewing_zenith_angle": Variable("geolocation", "viewing zenith angle", "degree"),
    "relative_azimuth_angle": Variable("geolocation", "relative azimuth, 180 in the backscatter plane", "degree"),
    "row": Variable("geolocation", "detector row, counted from 0 across the track", "1", dtype="i2"),
    **_with_errors("ozone_profile", "ozone_profile", "ozone in each layer, top first", ("layer",)),
    **_with_errors("total_ozone_column", "total_ozone", "total ozone column"),
    **_with_errors("stratosphere_ozone_column", "stratosphere_ozone", "ozone above the tropopause"),
    **_with_errors("troposphere_ozone_column", "troposphere_ozone", "ozone below the tropopause"),
    **{
        f"{column}_ozone_{source}_error": Variable("product", f"{column} ozone: one-sigma error from {text}", "DU")
        for column in COLUMNS
        for source, text in ERROR_SOURCES.items()
    },
    "qa_value": Variable("product", "quality, from 0 to 1; pixels at 0.5 or more are recommended", "1"),
    "aerosol_index": Variable("product", "absorbing aerosol index: 100 log10(measured / calculated) at 360 nm", "1"),
    **_with_errors("so2_column", "so2", "sulfur dioxide at so2_pressure"),
    **_with_errors("temperature_offset", "temperature_offset", "fitted less assumed temperature", units="K"),
    **_with_errors("nongas_param", "nongas_param", "other fitted parameters", ("non_gas_variables",), "1"),
    "nongas_param_names": constant(
        "name of each parameter, ending in its window's number", None, "non_gas_variables", dtype="U"
    ),
    "nongas_param_units": constant("units of each parameter", None, "non_gas_variables", dtype="U"),
    "window_nm": constant("ends of each window", "nm", "fitting_windows", "level"),
    "ozone_apriori_profile": _support("a priori ozone in each layer", "DU", "layer"),
    "ozone_apriori_profile_error": _support("one-sigma error of the a priori ozone", "DU", "layer"),
    "ozone_profile_pressure": _support("pressure at the middle of each layer", "hPa", "layer"),
    "ozone_profile_altitude": _support("altitude at the middle of each layer", "km", "layer"),
    "ozone_profile_temperature": _support("mean temperature of each layer", "K", "layer"),
    "ozone_profile_pressure_bounds": _support("pressure at each layer's top and bottom", "hPa", "layer", "level"),
    "ozone_profile_altitude_bounds": _support("altitude at each layer's top and bottom", "km", "layer", "level"),
    "ozone_averaging_kernel": _support("DU retrieved in layer per DU in true_layer", "1", "layer", "true_layer"),
    "ozone_noise_correlation_matrix": _support(
        "correlation of noise errors between layers, in the order (1,0), (2,0), (2,1), ...", "1", "noise_elements"
    ),
    "ozone_degrees_of_freedom": _support("degrees of freedom for signal: the trace of the kernel", "1"),
    "troposphere_degrees_of_freedom": _support("the part of them that lies below the tropopause", "1"),
    "ozone_apriori_distance": _support("chi-square of the retrieved ozone against its a priori", "1"),
    "ozone_information_content": _support("Shannon information on the ozone profile, in nats", "1"),
    "tropopause_index": _support("number of layers above the tropopause", "1", dtype="i2"),
    "tropopause_pressure": _support("tropopause pressure", "hPa"),
    "surface_pressure": _support("surface pressure", "hPa"),
    "surface_albedo": _support("fitted surface albedo in the last window", "1"),
    "eff_cloud_fraction": _support("fitted effective cloud fraction, clipped to 0..1", "1"),
    "cloud_albedo": _support("albedo of the cloud: 0.8 unless the pixel is overcast", "1"),
    "eff_cloud_pressure": _support("effective cloud pressure", "hPa"),
    "so2_pressure": _support("fitted pressure of the sulfur dioxide; the a priori where there is little", "hPa"),
    "cloud_flag": Variable("support_data", "origin of the cloud pressure", "1", (), "i2", ground.CLOUD_ATTRS),
    "ground_pixel_quality_flag": Variable("support_data", "surface and glint", "1", (), "i4", ground.GROUND_ATTRS),
    "num_spikes": _support("channels dropped as outliers", "1", dtype="i2"),
    "num_wavelengths_in_fit": _support("channels fitted", "1", dtype="i2"),
    "num_wavelengths_in_fit_windows": _support("channels fitted in each window", "1", "fitting_windows", dtype="i2"),
    "exit_status": _quality(
        "outcome of the retrieval",
        "1",
        dtype="i2",
        flag_values=np.array([-1, 0, 1], "i2"),
        flag_meanings="not_retrieved not_converged converged",
    ),
    "reason_flags": _quality("why a pixel was not retrieved, and warnings", "1", dtype="i4", **flag_attrs()),
    "num_iterations": _quality("iterations", "1", dtype="i2"),
    "avg_residuals": _quality("rms of (measured - simulated) / measured", "percent", "fitting_windows"),
    "fit_RMS": _quality("rms of (measured - simulated) / measurement error", "1", "fitting_windows"),
    "fitted_wavelengths": _spectrum("wavelength in vacuum", "nm"),
    "normalized_radiance": _spectrum("measured radiance over irradiance, as fitted", "sr-1"),
    "normalized_radiance_error": _spectrum("its one-sigma error, noise floor included", "sr-1"),
    "simulated_normalized_radiance": _spectrum("forward model at the solution", "sr-1"),
    "ring_spectrum": _spectrum("relative change of radiance by rotational Raman scattering", "1"),
}


def label(values: Mapping[str, NDArray], title: str, variables: Mapping[str, Variable] = VARIABLES) -> Bundle:
    """Label arrays whose first axis, constants aside, is the pixel. Each variable's group is kept in its encoding."""
    labelled = {}
    for name, array in {**values, **ground.flags(values), **values}.items():
        spec = variables[name]
        attrs = {key: text for key, text in (("long_name", spec.long_name), ("units", spec.units)) if text}
        dims, encoding = ("pixel", *spec.dims) if spec.per_pixel else spec.dims, {"group": spec.group}
        labelled[name] = Array(dims, np.asarray(array, spec.dtype), attrs | dict(spec.attrs), encoding)
    about = {"Conventions": "CF-1.11", "title": title, "source": f"gpuprof {VERSION}", "format_version": FORMAT_VERSION}
    return Bundle(labelled, about)


def build(values: Mapping[str, NDArray], title: str, variables: Mapping[str, Variable] = VARIABLES) -> xr.Dataset:
    """The same as a dataset."""
    return as_dataset(label(values, title, variables))
