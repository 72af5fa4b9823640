"""What real scenes do to the retrieval: each is cured, or else not recommended for the right reason."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpuprof
from gpuprof import Reason
from gpuprof.cli import main
from gpuprof.instruments import synthetic
from gpuprof.reference import spectra
from profiles import wild


def retrieve(scenes, **fit):
    return gpuprof.retrieve(scenes, ring=False, config={"fit": fit})


def measure(true):
    return synthetic.add_noise(gpuprof.simulate(true, ring=False)).drop_vars("reason_flags")


def has(product, reason):
    return product["reason_flags"].values & reason > 0


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def error_du(product, scenes):
    return wild.column_errors(product, scenes["ozone"].values)[1]


def plume(*plumes, so2_file=None):
    pytest.importorskip("sasktran2")
    scenes = gpuprof.simulate(wild.clear_scenes(len(plumes), 1), ring=False).drop_vars("reason_flags")
    for i, each in enumerate(plumes):
        scenes["normalized_radiance"][i] = wild.with_plume(scenes.isel(pixel=i), each, so2_file)
    return scenes


@pytest.fixture(scope="module")
def clean():
    return wild.scenes("clean", 24)


def test_clean_air_is_recommended_without_a_warning_and_keeps_its_precision(clean):
    found = retrieve(clean)
    assert (found["qa_value"] == 1).all()
    assert np.abs(found["aerosol_index"]).max() < 0.15
    assert np.abs(found["so2_column"]).max() < 0.3
    errors = (retrieve(clean, so2=so2, cost_tolerance=1e-4)["troposphere_ozone_error"] for so2 in (True, False))
    assert_allclose(*errors, rtol=0.02)  # both linearised at their solutions
    diagonal = np.diagonal(found["ozone_averaging_kernel"], axis1=1, axis2=2)
    below = found["ozone_profile_pressure"] > found["tropopause_pressure"]
    assert_allclose(found["troposphere_degrees_of_freedom"], (diagonal * below).sum("layer"), rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "off", "mark"),
    [
        ("temperature", {"temperature": False}, Reason(0)),
        ("spikes", {"spike_sigmas": 0}, Reason.SPIKES_DROPPED),
        ("snow", {"snow": False}, Reason.SNOW_ASSUMED),
    ],
)
def test_a_cure_works_and_can_be_turned_off(kind, off, mark):
    scenes = wild.scenes(kind, 16)
    cured = retrieve(scenes)
    assert (cured["reason_flags"] & ~Reason.CLOUD_PRESSURE_ASSUMED == mark).all()
    assert rms(error_du(cured, scenes)) < 1.5 < 2 < rms(error_du(retrieve(scenes, **off), scenes))


def test_the_temperature_offset_is_the_error_of_the_input(clean):
    found = retrieve(clean.assign(met_temperature=clean["met_temperature"] - 4))
    assert rms((found["temperature_offset"] - 4) / found["temperature_offset_error"]) < 1.1
    assert found["temperature_offset_error"].max() < 1.5


@pytest.mark.parametrize("name", ["irradiance_shift", "ozone_shift"])
def test_a_shift_of_six_hundredths_of_a_nanometre_leaves_no_residual(name):
    true, shift = wild.clear_scenes(2, 0), np.array([-0.06, 0.06])
    moved = gpuprof.simulate(true.assign(wavelength=true["wavelength"] + shift[:, None]), ring=False)
    radiance = wild.shifted(true, shift) if name == "irradiance_shift" else moved["normalized_radiance"].values
    scenes = true.assign(normalized_radiance=(("pixel", "channel"), radiance))
    found = retrieve(scenes)
    fitted = found["nongas_param"].values[:, np.char.startswith(found["nongas_param_names"].values, name)]
    assert_allclose(fitted, np.c_[shift, shift], atol=0.008)
    assert (
        found["avg_residuals"][:, 1].max()
        < 0.04
        < 0.06
        < retrieve(scenes, exact_shifts=False)["avg_residuals"][:, 1].min()
    )


def test_spikes_are_counted_and_left_out_of_the_spectra(clean):
    hit = clean.copy(deep=True)
    hit["normalized_radiance"][:, [60, 120, 121, 230]] *= [1.3, 1.1, 1.1, 0.95]
    hit["normalized_radiance"][:, int(np.abs(clean["wavelength"][0] - 360.2).argmin("channel"))] *= 1.3
    found, before = (gpuprof.retrieve(each, ring=False, spectra=True) for each in (hit, clean))
    assert (found["num_spikes"] == 4).all()
    assert (before["num_wavelengths_in_fit"] - found["num_wavelengths_in_fit"] == 4).all()
    assert found["normalized_radiance"][:, [60, 120, 121, 230]].isnull().all()
    assert_allclose(found["aerosol_index"], before["aerosol_index"], atol=0.1)


def test_a_small_spike_is_found_once_the_fit_has_converged(clean):
    hit = clean.copy(deep=True)
    hit["normalized_radiance"][:, 200] *= 1.015  # seven times its error, and so not gross
    found, before = (gpuprof.retrieve(each, ring=False, spectra=True) for each in (hit, clean))
    assert (found["num_spikes"] == 1).all() and found["normalized_radiance"][:, 200].isnull().all()
    assert (found["exit_status"] == 1).all()
    assert_allclose(found["avg_residuals"], before["avg_residuals"], rtol=0.05)


def test_fast_cures_a_plume_or_does_not_recommend_it():
    scenes = plume(*(wild.Plume(*each) for each in ((100, 15), (450, 15), (250, 4), (200, 50))))
    found = gpuprof.retrieve(scenes, preset="fast", ring=False)
    assert (found["qa_value"] < 0.5).values.tolist() == [0, 0, 0, 1]
    assert np.abs(error_du(found, scenes)[:3]).max() < 5


def test_so2_is_found_at_any_height_and_heavy_plumes_are_not_recommended():
    truth = (100, 15), (450, 15), (250, 4), (200, 50)
    scenes = plume(*(wild.Plume(*each) for each in truth))
    found, (pressure, so2) = retrieve(scenes), np.transpose(truth)
    assert np.all(np.abs(found["so2_column"] - so2) < 2 * found["so2_error"] + 0.1 * so2)
    assert found["so2_pressure"][0] < 150 and found["so2_pressure"][1] > 300
    assert (
        np.abs(error_du(found, scenes)[:3]).max() < 3 < 15 < np.abs(error_du(retrieve(scenes, so2=False), scenes)).min()
    )
    assert (found["qa_value"] < 0.5).values.tolist() == has(found, Reason.HEAVY_SO2).tolist() == [0, 0, 0, 1]

    told = retrieve(scenes.assign(so2_pressure=("pixel", pressure)), hold=["so2_height"])
    assert_allclose(told["so2_pressure"], pressure, rtol=1e-4)
    total = gpuprof.retrieve_total_ozone(scenes, ring=False)
    assert has(total, Reason.HEAVY_SO2)[[0, 1, 3]].all()


def test_a_users_so2_cross_section_is_used(tmp_path):
    scenes, own = plume(wild.Plume(200, 6)), spectra.so2_cross_section(None)
    doubled = xr.Dataset(
        {"cross_section": ("wavelength", 2 * own.coefficients[0] / 2.6867e16)}, {"wavelength": own.wavelength_nm}
    )
    doubled.to_netcdf(tmp_path / "so2.nc")
    found = gpuprof.retrieve(scenes, ring=False, config={"data": {"so2_cross_section": tmp_path / "so2.nc"}})
    assert_allclose(found["so2_column"], retrieve(scenes)["so2_column"] / 2, rtol=0.05)
    (1e18 * doubled).to_netcdf(tmp_path / "scaled.nc")
    with pytest.raises(gpuprof.InputError, match=r"scaled\.nc: `cross_section` must be in cm2"):
        spectra.so2_cross_section(tmp_path / "scaled.nc")


def test_so2_of_another_laboratory_and_temperature_is_cured_too(shared, tmp_path):
    nm, sigma = np.loadtxt(shared / "cross_sections/SO2_298_BISA.nm").T
    xr.Dataset({"cross_section": ("wavelength", sigma)}, {"wavelength": nm}).to_netcdf(tmp_path / "so2.nc")
    scenes = plume(wild.Plume(150, 15), wild.Plume(400, 15), so2_file=tmp_path / "so2.nc")
    rigid = gpuprof.retrieve(scenes, ring=False, config={"apriori": {"so2_contrast": 1, "so2_contrast_error": 0}})
    assert np.abs(error_du(retrieve(scenes), scenes)).max() < 0.7 * np.abs(error_du(rigid, scenes)).max() < 4


def test_thick_smoke_is_not_recommended_and_both_products_give_it_one_index():
    scenes = plume(*(wild.Plume(550, 0, depth, 0.15, 1.0, 2.5) for depth in (0.25, 3)))
    profile, total = retrieve(scenes), gpuprof.retrieve_total_ozone(scenes, ring=False)
    assert_allclose(profile["aerosol_index"], total["aerosol_index"], rtol=0.15, atol=0.2)
    for found in profile, total:
        assert (found["qa_value"] < 0.5).values.tolist() == has(found, Reason.HEAVY_AEROSOL).tolist() == [0, 1]
    assert retrieve(scenes.isel(channel=scenes["wavelength"][0].values < 350))["aerosol_index"].isnull().all()


def test_thick_stratospheric_sulfate_is_not_recommended_and_low_haze_is():
    found = retrieve(plume(wild.Plume(930, 0, 1.0, 0.03, 1.3, 1.3), wild.Plume(35, 0, 0.3, 0, 0.8)))
    assert (found["eff_cloud_fraction"] > 0.04).all()
    assert (found["qa_value"] < 0.5).values.tolist() == has(found, Reason.HEAVY_AEROSOL).tolist() == [0, 1]


BRIGHT = {  # place, the cloud product's fraction and pressure, and the verdict
    "winter, said clear": (55, 40, 0.0, np.nan, Reason.SNOW_ASSUMED),
    "winter, said clear at some height": (55, 40, 0.02, 400, Reason.SNOW_ASSUMED),
    "winter, untold": (55, 40, np.nan, np.nan, Reason.UNKNOWN_HEIGHT),
    "winter, said cloudy": (55, 40, 0.9, 950, Reason(0)),
    "Antarctica, untold": (-78, 100, np.nan, np.nan, Reason.SNOW_ASSUMED),
    "Southern Ocean, untold": (-63, -120, np.nan, np.nan, Reason.UNKNOWN_HEIGHT),
    "tropics, said clear": (5, 0, 0.0, np.nan, Reason.UNKNOWN_HEIGHT),
}


def test_brightness_is_snow_only_where_the_input_place_and_season_allow():
    *columns, verdicts = zip(*BRIGHT.values())
    told = wild.clear_scenes(len(BRIGHT), 2).drop_vars(["ozone", "tropopause_pressure", "surface_pressure"])
    given = {
        name: ("pixel", np.array(column, float))
        for name, column in zip(("latitude", "longitude", "cloud_fraction", "cloud_pressure"), columns)
    }
    told = told.assign(given).assign(time=told["time"] - np.timedelta64(35, "D"))
    snowy = measure(told.assign(surface_albedo=0.7, cloud_fraction=0.0))
    found = retrieve(told.assign(normalized_radiance=snowy["normalized_radiance"]))
    assert (found["reason_flags"] & (Reason.SNOW_ASSUMED | Reason.UNKNOWN_HEIGHT)).values.tolist() == list(verdicts)
    assert (found["qa_value"] < 0.5).values.tolist() == has(found, Reason.UNKNOWN_HEIGHT).tolist()
    assert_allclose(found["surface_albedo"][has(found, Reason.SNOW_ASSUMED)], 0.7, atol=0.02)


def test_announced_snow_keeps_the_cloud_products_fraction(clean):
    snowy = measure(clean.assign(surface_albedo=0.7, cloud_fraction=0.2, cloud_pressure=600.0))
    found = retrieve(snowy.assign(surface_albedo=0.5))
    assert_allclose(found["eff_cloud_fraction"], 0.2, atol=0.03)
    assert_allclose(found["surface_albedo"], 0.7, atol=0.02)


def test_a_cloud_brighter_than_the_models_gets_its_own_albedo(clean):
    white = measure(clean.assign(surface_pressure=800.0, surface_albedo=0.95, cloud_fraction=0.0))
    found = retrieve(
        clean.assign(normalized_radiance=white["normalized_radiance"], cloud_fraction=1.0, cloud_pressure=800.0)
    )
    assert_allclose(found["cloud_albedo"], 0.95, atol=0.01)


def test_without_347_nm_the_cloud_is_found_at_331_and_only_a_thin_one_may_lack_a_height(clean):
    fraction = np.linspace(0.03, 0.9, 24)
    cloudy = measure(clean.assign(cloud_fraction=("pixel", fraction), cloud_pressure=700.0))
    short = cloudy.drop_vars(["cloud_fraction", "cloud_pressure"]).isel(channel=cloudy["wavelength"][0].values < 335)
    found = retrieve(short)
    assert_allclose(found["eff_cloud_fraction"], fraction, atol=0.02)
    for product in found, gpuprof.retrieve_total_ozone(short, ring=False):
        assert (
            (product["qa_value"] < 0.5).values.tolist()
            == has(product, Reason.UNKNOWN_HEIGHT).tolist()
            == list(fraction > 0.25)
        )


def test_the_magnesium_lines_are_left_out(clean):
    nm = clean["wavelength"]
    filled = clean["normalized_radiance"] * np.where((abs(nm - 280) < 0.95) | (abs(nm - 285.1) < 0.45), 1.2, 1)
    xr.testing.assert_equal(retrieve(clean.assign(normalized_radiance=filled)), retrieve(clean))


def test_a_poor_fit_is_not_recommended_and_the_summary_says_why(clean, tmp_path, caplog):
    ripple = 1 + 0.02 * np.sin(9 * clean["wavelength"])
    clean.assign(normalized_radiance=clean["normalized_radiance"] * ripple).to_netcdf(tmp_path / "in.nc")
    assert main(["retrieve", str(tmp_path / "in.nc"), "-o", str(tmp_path / "out.nc"), "--no-ring", "-q"]) == 0
    assert "; 0 recommended; warnings: " in caplog.text and "24 poor_fit" in caplog.text
    with gpuprof.open_l2(tmp_path / "out.nc") as found:
        assert has(found, Reason.POOR_FIT).all() and (found["qa_value"] <= 0.2).all()


def test_negative_ozone_is_kept_flagged_and_not_recommended(clean):
    empty = measure(clean.assign(ozone=clean["ozone"] * np.where(np.arange(24) >= 19, 0.01, 1)))
    prior = clean["ozone"].values
    found = retrieve(
        empty.assign(
            ozone_apriori=clean["ozone"],
            ozone_apriori_error=(clean["ozone"].dims, prior * np.where(np.arange(24) >= 19, 2, 0.1)),
        )
    )
    negative = (found["ozone_profile"] < 0).any("layer").values
    assert 0 < negative.sum() < negative.size
    assert has(found, Reason.NEGATIVE_OZONE).tolist() == (found["qa_value"] < 0.5).values.tolist() == negative.tolist()


def test_a_profile_far_from_its_apriori_is_not_recommended(clean):
    factor = xr.DataArray(np.where(np.arange(24) % 2, 1.0, 0.55), dims="pixel")
    found = retrieve(clean.assign(ozone_apriori=clean["ozone"] * factor))
    assert (found["qa_value"] < 0.5).values.tolist() == has(found, Reason.FAR_FROM_APRIORI).tolist() == list(factor < 1)


def test_uv2_alone_is_retrieved_and_flagged(clean):
    for first_nm in 305, 311:
        found = retrieve(clean.isel(channel=(clean["channel_band"] == 1) & (clean["wavelength"][0] > first_nm)))
        assert has(found, Reason.PARTIAL_SPECTRUM).all()
        assert_allclose(found["qa_value"], 0.6)
        assert_allclose(found["total_ozone_column"], clean["ozone"].sum("layer"), rtol=0.025)


def test_stated_errors_are_true_for_air_drawn_from_the_apriori():
    """Errors of ozone, temperature and cloud pressure as the a priori has them, and noise as large as its floors."""
    rng, told = np.random.default_rng(0), synthetic.swath(40, 10).drop_vars("ozone")
    normal = retrieve(measure(told))
    prior, km = normal["ozone_apriori_profile"].values, normal["ozone_profile_altitude"].values
    own = 0.05 * np.interp(km, [26, 38], [1, 0]) + 1e-5
    smooth = np.linalg.cholesky(np.exp(-(((km[:, None] - km[..., None]) / 6) ** 2)) + 1e-5 * np.eye(24))
    drawn = np.sqrt(1 - own) * np.einsum("pij,pj->pi", smooth, rng.standard_normal(km.shape))
    drawn += np.sqrt(own) * rng.standard_normal(km.shape)
    ozone = np.maximum(prior + drawn * normal["ozone_apriori_profile_error"].values, 0.03 * prior)
    height = told["cloud_pressure"] * np.exp(0.2 * rng.standard_normal(len(km)))
    true = gpuprof.simulate(told.assign(ozone=(("pixel", "layer"), ozone), cloud_pressure=height), ring=False)
    noise = np.where(true["wavelength"] < 310, 0.004, 0.002) * rng.standard_normal(true["wavelength"].shape)
    found = retrieve(told.assign(normalized_radiance=true["normalized_radiance"] * (1 + noise)), temperature=False)

    error, below = found["ozone_profile"] - ozone, found["ozone_profile_pressure"] > found["tropopause_pressure"]
    assert 0.9 < rms(error / found["ozone_profile_error"]) < 1.1
    for name, part in {"total": True, "stratosphere": ~below, "troposphere": below}.items():
        assert 0.85 < rms((error * part).sum("layer") / found[f"{name}_ozone_error"]) < 1.15, name


def test_the_columns_errors_from_temperature_and_cloud_are_what_such_errors_do(clean):
    cloudy = measure(clean.assign(cloud_fraction=0.6, cloud_pressure=600.0))
    held = {"hold": ["temperature", "cloud_pressure"]}
    found = retrieve(cloudy, **held)
    wrong = {
        "temperature": {"met_temperature": cloudy["met_temperature"] + 3},
        "cloud": {"cloud_pressure": 600 * np.exp(0.2)},
    }
    for source, change in wrong.items():
        moved = retrieve(cloudy.assign(change), **held)["total_ozone_column"] - found["total_ozone_column"]
        assert rms(found[f"total_ozone_{source}_error"]) == pytest.approx(rms(moved), rel=0.25), source


def test_ozone_beyond_345_nm_follows_the_laboratory_in_the_cold(shared):
    nm, *terms = np.loadtxt(shared / "cross_sections/o3abs_brion_195_660_vacfinal.dat").T
    for low in 346, 349, 352, 355, 358:
        band = (nm > low) & (nm < low + 3)
        measured = 2.6867e-4 * np.polynomial.polynomial.polyval(228 - 273.15, terms)[band].mean()
        cold, warm = (
            spectra.ozone_cross_section(None, on).per_du(nm[band], np.array([228.0])).mean() for on in (True, False)
        )
        assert cold == pytest.approx(measured, rel=0.2) and warm > 1.4 * measured


def test_the_cold_tail_reaches_the_forward_model():
    scenes = synthetic.swath(1, 1)
    cold, warm = (
        gpuprof.simulate(scenes, config={"data": {"cold_ozone_tail": on}})["normalized_radiance"][0]
        for on in (True, False)
    )
    gain, nm = (cold / warm - 1).values, scenes["wavelength"][0].values
    assert np.nanmax(np.abs(gain[nm < 338])) < 1e-4 and 0.002 < gain[np.abs(nm - 347).argmin()] < 0.008
