"""What a trial changes from the baseline, how far it lies from the truth, and which trials no other beats."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuprof.core.labelled import Array, Bundle, Labelled, as_dataset
from gpuprof.physics.layers import regrid
from gpuprof.retrieval.level2.quality import RECOMMENDED
from gpuprof.retrieval.products import PROFILE

COLUMNS = "total", "stratosphere", "troposphere"
SCORES = *COLUMNS, "profile"
MOST_LOST = 0.01  # of the compared pixels; a trial that fails on more may owe its score to dropping the hard ones
_BOUNDS = "ozone_profile_pressure_bounds"
_KEPT = [
    *("ozone_profile", "ozone_apriori_profile", _BOUNDS, "tropopause_index", "ozone_degrees_of_freedom"),
    *("avg_residuals", "fit_RMS", "num_wavelengths_in_fit_windows", "num_iterations"),
    *("exit_status", "qa_value", "reason_flags"),
]


def _slim(scenes: Labelled, **arguments: Any) -> xr.Dataset:
    """The little of the product that is scored, so that an orbit takes little memory."""
    product = as_dataset(PROFILE.model(scenes, **arguments))
    kernel = product["ozone_averaging_kernel"].values
    below = np.arange(kernel.shape[1]) >= product["tropopause_index"].values[:, None]
    return product[_KEPT].assign(troposphere_kernel=(("pixel", "layer"), np.einsum("pi,pij->pj", below, kernel)))


def _flags_alone(scenes: Labelled, **arguments: Any) -> Bundle:
    product = PROFILE.model(scenes, **arguments)
    return Bundle({"reason_flags": Array(("pixel",), product["reason_flags"].values)}, product.attrs)


SCORED = PROFILE._replace(model=_slim)
TIMED = PROFILE._replace(model=_flags_alone)
Pixels = dict[str, NDArray]


def pick(result: xr.Dataset, matches: NDArray) -> Pixels:
    """The pixels `matches` of a result of SCORED, counted scanline after scanline."""
    leading = result["exit_status"].dims
    return {
        str(name): values.values.reshape(-1, *values.shape[len(leading) :])[matches]
        for name, values in result.variables.items()
        if values.dims[: len(leading)] == leading
    }


def compared(baseline: Pixels) -> NDArray:
    """The pixels that the baseline recommends or, if there are none, that it retrieved."""
    recommended = baseline["qa_value"] >= RECOMMENDED
    return recommended if recommended.any() else baseline["exit_status"] >= 0


def score(trial: Pixels, baseline: Pixels) -> dict[str, Any]:
    """One row of the table, and `layer_change_rms_percent` for each layer."""
    wanted, recommended = compared(baseline), trial["qa_value"] >= RECOMMENDED
    used = wanted & (trial["exit_status"] >= 0)
    row: dict[str, Any] = {
        "recommended": int(recommended.sum()),
        "recommended_change": int(recommended.sum() - np.sum(baseline["qa_value"] >= RECOMMENDED)),
        "compared": int(used.sum()),
        "lost": int(wanted.sum() - used.sum()),
    }
    trial, baseline = ({name: values[used] for name, values in pixels.items()} for pixels in (trial, baseline))
    ozone, before = trial["ozone_profile"], baseline["ozone_profile"]
    change = _moved(ozone, trial, baseline) - before
    for name, du in _columns(ozone, trial).items():
        row |= _spread(f"{name}_change", du - _columns(before, baseline)[name])
    row["profile_change_rms_du"] = _rms(change.ravel())
    row["layer_change_rms_percent"] = 100 * _rms(change) / _mean(before)
    for name, value in _fit(trial).items():
        row[name], row[f"{name}_change"] = value, value - _fit(baseline)[name]
    if "truth" in baseline:
        row |= _errors(trial, _moved(baseline["truth"], baseline, trial))
    return row


def _errors(trial: Pixels, truth_du: NDArray) -> dict[str, Any]:
    known = np.isfinite(truth_du).all(axis=1)
    trial, truth_du = {name: values[known] for name, values in trial.items()}, truth_du[known]
    error, prior = trial["ozone_profile"] - truth_du, trial["ozone_apriori_profile"]
    row: dict[str, Any] = {}
    for name, du in _columns(error, trial).items():
        row |= _spread(f"{name}_error", du)
    row["profile_error_rms_du"] = _rms(error.ravel())
    seen = np.sum(trial["troposphere_kernel"] * (truth_du - prior), axis=1)
    smoothed = _columns(trial["ozone_profile"] - prior, trial)["troposphere"] - seen
    return row | {"troposphere_smoothed_error_rms_du": _rms(smoothed)}


def _moved(ozone_du: NDArray, source: Pixels, target: Pixels) -> NDArray:
    """Onto the layers of `target`, which differ if a trial moves the surface or the tropopause."""
    if np.array_equal(source[_BOUNDS], target[_BOUNDS]):
        return ozone_du
    return regrid(ozone_du, source[_BOUNDS], target[_BOUNDS])


def _columns(ozone_du: NDArray, pixels: Pixels) -> dict[str, NDArray]:
    above = np.arange(ozone_du.shape[1]) < pixels["tropopause_index"][:, None]
    return {
        name: np.sum(ozone_du, axis=1, dtype=float, where=layers)
        for name, layers in zip(COLUMNS, (np.ones_like(above), above, ~above))
    }


def _fit(pixels: Pixels) -> dict[str, float]:
    """Means over the pixels. Residuals are pooled over the windows, as trials need not have the same ones."""
    counts = pixels["num_wavelengths_in_fit_windows"]

    def pooled(name: str) -> NDArray:
        return np.sqrt(np.sum(counts * pixels[name] ** 2, axis=1, where=counts > 0) / counts.sum(axis=1))

    return {
        "residual_percent": _mean(pooled("avg_residuals")),
        "fit_rmse": _mean(pooled("fit_RMS")),
        "degrees_of_freedom": _mean(pixels["ozone_degrees_of_freedom"]),
        "iterations": _mean(pixels["num_iterations"]),
    }


def _mean(values: NDArray) -> Any:
    """Over the first axis; NaN if that is empty."""
    with np.errstate(invalid="ignore"):
        return values.sum(axis=0, dtype=float) / len(values)


def _rms(values: NDArray) -> Any:
    return np.sqrt(_mean(np.square(values, dtype=float)))


def _spread(name: str, du: NDArray) -> dict[str, float]:
    return {f"{name}_mean_du": _mean(du), f"{name}_rms_du": _rms(du)}


def unbeaten(speed: NDArray, error: NDArray) -> NDArray:
    """The Pareto front: no other is as good on both counts and better on one. An error of NaN is out of the race."""
    as_good = (speed >= speed[:, None]) & (error <= error[:, None])
    better = (speed > speed[:, None]) | (error < error[:, None])
    return np.isfinite(error) & ~(as_good & better).any(axis=1)
