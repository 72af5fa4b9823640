"""`gpuprof.retrieve` and `gpuprof.simulate`, on simulated spectra whose truth is known."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpuprof
from gpuprof import Reason
from gpuprof.instruments import synthetic
from gpuprof_kernels.cpu import launcher
from tests.jobs import noisy_swath


@pytest.fixture(scope="module")
def swath():
    return noisy_swath(30, 10)


@pytest.fixture(scope="module")
def result(swath):
    return gpuprof.retrieve(swath, backend="cpu", spectra=True)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def parameter(result, name, variable="nongas_param"):
    return result[variable].values[:, list(result["nongas_param_names"].values).index(name)]


def test_the_truth_is_recovered(swath, result):
    error = result["ozone_profile"] - swath["ozone"]
    assert (result["exit_status"] == 1).all()
    assert rms(error) < 0.5 * rms(result["ozone_apriori_profile"] - swath["ozone"])
    assert rms(error.sum("layer")) < 2.5


def test_the_kernel_explains_all_but_the_noise(swath, result):
    prior = result["ozone_apriori_profile"].values
    smoothed = prior + np.einsum("pij,pj->pi", result["ozone_averaging_kernel"], swath["ozone"].values - prior)
    assert 0.4 < rms((result["ozone_profile"] - smoothed) / result["ozone_profile_precision"]) < 1.3


def test_columns_levels_and_spectra_are_consistent(swath, result):
    bounds, ozone = result["ozone_profile_pressure_bounds"].values, result["ozone_profile"].values
    below = bounds[..., 0] >= 0.9999 * swath["tropopause_pressure"].values[:, None]
    assert_allclose(result["troposphere_ozone_column"], (ozone * below).sum(axis=1), rtol=1e-5)
    assert_allclose(result["stratosphere_ozone_column"], (ozone * ~below).sum(axis=1), rtol=1e-5)
    assert_allclose(result["tropopause_pressure"], swath["tropopause_pressure"], rtol=1e-5)
    assert_array_equal(bounds[:, 1:, 0], bounds[:, :-1, 1])
    percent = 100 * (1 - result["simulated_normalized_radiance"] / result["normalized_radiance"])
    in_uv2 = np.sqrt((percent.where(result["fitted_wavelengths"] > 310) ** 2).mean("channel"))
    assert_allclose(result["avg_residuals"][:, 1], in_uv2, rtol=2e-3)
    assert "built-in" in result.attrs["climatology"]
    assert "ozone_apriori" in result.attrs["stand_ins"]


@pytest.mark.parametrize("seed", range(4))
def test_a_pixel_does_not_depend_on_its_neighbours_the_batch_or_the_threads(swath, result, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    chosen = rng.permutation(swath.sizes["pixel"])[: (1, 17, 150, 300)[seed]]
    monkeypatch.setattr(launcher, "_BLOCK_PIXELS", int(rng.integers(5, 70)))
    again = gpuprof.retrieve(swath.isel(pixel=chosen), backend="cpu", spectra=True, threads=1 + seed % 3)
    xr.testing.assert_equal(again, result.isel(pixel=chosen))


def test_thinning_does_not_depend_on_the_other_rows(swath):
    """Rows differ in wavelength, so a channel can lie below `hartley_end_nm` in one and above it in the next."""
    scenes = swath.isel(pixel=slice(8)).drop_vars(["normalized_radiance", "normalized_radiance_error"])
    scenes = gpuprof.simulate(scenes.assign(wavelength=scenes["wavelength"] + np.linspace(-3, 3, 8)[:, None]))
    config = {"fit": {"channel_steps": [5, 3]}}
    whole = gpuprof.retrieve(scenes, preset="fast", config=config, backend="cpu")
    for pixel in 0, 7:
        alone = gpuprof.retrieve(scenes.isel(pixel=[pixel]), preset="fast", config=config, backend="cpu")
        assert alone["exit_status"] == 1
        assert_array_equal(alone["ozone_profile"][0], whole["ozone_profile"][pixel])


def test_an_instrument_that_is_not_as_stated_is_fitted(swath):
    stated = swath.isel(pixel=slice(0, 300, 15))
    real = stated.assign(wavelength=stated["wavelength"] + 0.01)
    seen = stated.assign(normalized_radiance=gpuprof.simulate(real)["normalized_radiance"])
    fitted = gpuprof.retrieve(seen)
    assert_allclose(parameter(fitted, "ozone_shift_2"), 0.01, atol=0.002)
    assert_allclose(parameter(fitted, "irradiance_shift_2"), 0, atol=0.002)
    held = gpuprof.retrieve(seen, config={"fit": {"hold": ["ozone_shift"]}})
    assert (parameter(held, "ozone_shift_2") == 0).all()
    assert held["avg_residuals"][:, 1].mean() > 1.5 * fitted["avg_residuals"][:, 1].mean()


def test_clouds_are_found_at_347_nm(swath):
    fitted = gpuprof.retrieve(swath.drop_vars("cloud_fraction"))
    assert_allclose(fitted["eff_cloud_fraction"], swath["cloud_fraction"], atol=0.02)


def test_a_common_mode_is_fitted_when_it_is_supplied(swath):
    mode = 0.005 * np.sin(4 * swath["wavelength"]).drop_attrs()
    fitted = gpuprof.retrieve(
        swath.assign(common_mode=mode, normalized_radiance=swath["normalized_radiance"] * (1 + 1.5 * mode))
    )
    assert parameter(fitted, "common_mode_2").mean() == pytest.approx(1.5, abs=0.03)


def test_an_ozone_hole_far_from_the_apriori_converges():
    scenes = synthetic.swath(16, 2, seed=5).drop_vars(["ozone", "tropopause_pressure"])
    scenes = scenes.assign(latitude=scenes["latitude"] * 0 - 75, time=scenes["time"] + np.timedelta64(170, "D"))
    scenes["solar_zenith_angle"] = "pixel", np.linspace(60, 85, 32)
    normal = gpuprof.simulate(scenes)
    middle = (normal["pressure_levels"].values[:, 1:] + normal["pressure_levels"].values[:, :-1]) / 2
    hole = normal["ozone"] * np.where((middle > 25) & (middle < 130), 0.05, 1)
    spectra = synthetic.add_noise(gpuprof.simulate(scenes.assign(ozone=hole)))
    fitted = gpuprof.retrieve(spectra.assign(ozone_apriori=1.2 * normal["ozone"]))
    assert float((1.2 * normal["ozone"] - hole).sum("layer").min()) > 100
    assert (fitted["exit_status"] == 1).all()
    assert_allclose(fitted["total_ozone_column"], hole.sum("layer"), rtol=0.05)


def test_the_iteration_cap_is_flagged_and_keeps_the_last_solution(swath):
    capped = gpuprof.retrieve(swath.isel(pixel=[0, 200]), config={"fit": {"max_iterations": 1}})
    assert (capped["exit_status"] == 0).all()
    assert (capped["reason_flags"] & Reason.NOT_CONVERGED).all()
    assert capped["total_ozone_column"].notnull().all()


def test_fast_keeps_the_total_column_within_one_percent(swath, result):
    fast = gpuprof.retrieve(swath, preset="fast")
    assert (fast["exit_status"] == 1).all()
    assert_allclose(fast["total_ozone_column"], result["total_ozone_column"], rtol=0.01)


def test_the_rough_start_leaves_no_trace(swath, result):
    exact = gpuprof.retrieve(swath, config={"fit": {"rough_start": False, "cost_tolerance": 1e-6}})

    def trace(other):
        return np.abs((exact["ozone_profile"] - other["ozone_profile"]) / exact["ozone_profile_error"])

    assert 0 < trace(gpuprof.retrieve(swath, config={"fit": {"cost_tolerance": 1e-6}})).max() < 0.1
    assert rms(trace(result)) < 0.02 and trace(result).max() < 0.3


def test_pca_agrees_with_the_table(swath, result):
    pytest.importorskip("sasktran2")
    slow = gpuprof.retrieve(swath.isel(pixel=[200]), preset="pca")
    assert slow["exit_status"] == 1
    departure = (slow["ozone_profile"] - result["ozone_profile"][200]) / slow["ozone_profile_error"]
    assert 0 < np.abs(departure).max() < 0.3


@pytest.mark.parametrize(
    "config",
    [
        {"forward": {"correction": "none"}},
        {"forward": {"node_spacing": 0}},
        {"forward": {"fine_step_nm": 0.05}},
        {"forward": {"ring": False}},
        {"fit": {"pseudo_absorbers": "off"}},
        {"fit": {"pseudo_absorbers": "linear"}},
        {"fit": {"noise_floors": [0.01, 0.01]}},
        {"fit": {"windows_nm": [[312, 330]]}},
        {"fit": {"windows_nm": [[270, 290], [290, 309], [312, 322], [322, 340]]}},
        {"fit": {"hold": ["ozone_24", "cloud_fraction"]}},
        {"fit": {"reflectivity_347": False}},
        {"fit": {"channel_steps": [3, 2]}},
        {"apriori": {"correlation_km": 3}},
    ],
    ids=str,
)
def test_each_experiment_changes_the_answer_and_still_finds_the_column(swath, result, config):
    chosen = {"pixel": slice(0, 300, 30)}
    changed = gpuprof.retrieve(swath.isel(chosen), config=config)
    assert np.abs(changed["ozone_profile"] - result["ozone_profile"].isel(chosen)).max() > 1e-3
    found = np.isclose(changed["total_ozone_column"], swath["ozone"].isel(chosen).sum("layer"), rtol=0.1, atol=0)
    found &= changed["exit_status"].values == 1
    if config == {"forward": {"ring": False}}:  # these spectra hold the Ring effect, so the model is wrong
        found |= changed["qa_value"].values < 0.5
    assert found.all()


def test_a_cloud_is_mixed_in_by_independent_pixels():
    scenes = synthetic.swath(1, 1).isel(pixel=[0, 0, 0, 0])
    scenes = scenes.assign(
        surface_pressure=("pixel", [1000.0] * 4),
        cloud_pressure=("pixel", [1000.0] * 4),
        cloud_fraction=("pixel", [0, 1, 0.3, 0]),
        surface_albedo=("pixel", [0.05, 0.05, 0.05, 0.8]),
    )
    clear, overcast, partly, snow = gpuprof.simulate(scenes, ring=False)["normalized_radiance"].values
    assert_allclose(partly, 0.7 * clear + 0.3 * overcast, rtol=2e-4)
    assert_allclose(snow, overcast, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "value"), [("solar_zenith_angle", 88.5), ("viewing_zenith_angle", 81), ("surface_pressure", 1080)]
)
def test_a_pixel_outside_the_table_is_flagged(name, value):
    scenes = synthetic.swath(2, 1).assign(surface_pressure=("pixel", [1000.0, 1000.0]))
    scenes[name][0] = value
    simulated = gpuprof.simulate(scenes)
    assert (simulated["reason_flags"].values & Reason.OUTSIDE_TABLE > 0).tolist() == [True, False]
    assert simulated["normalized_radiance"].notnull().any("channel").values.tolist() == [False, True]


def test_met_levels_at_one_pressure_are_no_profile():
    scenes = synthetic.swath(2, 1).assign(
        met_pressure=(("pixel", "met_level"), [[500.0, 500, 500], [1, 100, 1000]]),
        met_temperature=("met_level", [260.0, 210, 290]),
    )
    assert (gpuprof.simulate(scenes)["reason_flags"].values & Reason.BAD_ATMOSPHERE > 0).tolist() == [True, False]
