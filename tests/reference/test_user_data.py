"""Birk-Wagner tables and a tropopause-based climatology, both made up here."""

import shutil

import numpy as np
import pytest
import xarray as xr

import gpuprof
from gpuprof import InputError
from gpuprof.core import settings
from gpuprof.forward import atmosphere
from gpuprof.instruments import synthetic
from gpuprof.reference import spectra, terrain

WAVELENGTH = np.arange(250, 346, 0.5)


def sigma_cm2(wavelength, kelvin):
    return 4e-19 * np.exp((300 - wavelength) / 9) * (1 + 1e-3 * (kelvin - 250) + 1e-5 * (kelvin - 250) ** 2)


def write_tables(folder, change=str, temperatures=range(193, 294, 20)):
    (folder / "tables").mkdir(parents=True)
    for kelvin in temperatures:
        lines = [f"{nm:.5f}\t{sigma_cm2(nm, kelvin):.6e}\t1e-23" for nm in WAVELENGTH[::-1]]
        text = "\n".join([f"O3 at {kelvin} K", "nm\tcm2/molec\tcm2/molec", *lines, ""])
        (folder / f"tables/O3_ACS_{kelvin}K.asc").write_text(change(text))
    (folder / "tables/O3_ACS_polynomial.asc").write_text("not a table")
    return folder


@pytest.mark.parametrize("zipped", [False, True])
def test_birk_wagner_tables_are_used_and_continued(tmp_path, zipped):
    path = write_tables(tmp_path / "bw", lambda text: text.replace("\n", "\r\n"))
    path = shutil.make_archive(path, "zip", path) if zipped else path
    loaded, nm, kelvin = spectra.ozone_cross_section(path), np.array([270, 325, 360]), np.array([205.0, 280.0])
    np.testing.assert_allclose(
        loaded.per_du(nm, kelvin)[:, :2], 2.6867e16 * sigma_cm2(nm[:2], kelvin[:, None]), rtol=1e-5
    )
    np.testing.assert_allclose(loaded.at(nm[2:]), spectra.ozone_cross_section(None).at(nm[2:]))
    simulated = gpuprof.simulate(synthetic.swath(1, 1), config={"data": {"ozone_cross_section": path}})
    assert simulated.attrs["ozone_cross_section"].startswith("Birk-Wagner bw")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"change": lambda text: text.replace(".", ",")}, "with decimal points"),
        ({"change": lambda text: text.replace("300.00000", "3oo")}, "193K.asc: line 94 "),
        ({"change": lambda text: text.replace("e-19", "e-23")}, "must be in cm2"),
        ({"temperatures": [193, 293]}, "three temperatures"),
        ({"temperatures": []}, "holds no Birk-Wagner tables"),
    ],
)
def test_bad_tables_are_refused(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        spectra.ozone_cross_section(write_tables(tmp_path, **arguments))


def climatology(path, height=np.arange(-20, 11.0), **changes):  # noqa: B008
    """0.05 ppmv under the tropopause, rising tenfold every 5 km above it; twice that in the north."""
    ozone = np.ones((12, 1, 1)) * np.array([1, 1, 2, 2])[:, None] * 0.05 * 10 ** (np.maximum(height, 0) / 5)
    dims = "month", "latitude", "height"
    variables = {"ozone": (dims, ozone, {"units": "ppmv"}), "ozone_std": (dims, 0.15 * ozone)} | changes
    xr.Dataset(variables, {"latitude": [-60, 10, 20, 60], "height": height}).to_netcdf(path)
    return settings.load(data={"tropopause_climatology": path})


def test_a_tropopause_based_profile_follows_the_tropopause(tmp_path):
    scenes = synthetic.swath(2, 2).assign(
        tropopause_pressure=("pixel", [100, 150, 200, 300.0]), surface_pressure=("pixel", [1000.0] * 4)
    )
    own, usual = (atmosphere.complete(scenes, chosen) for chosen in (climatology(tmp_path / "tb.nc"), settings.load()))
    ppmv = own.apriori_du / np.diff(own.levels_hpa) / 0.78913 / np.array([[1], [1], [2], [2]])
    for pixel, level in enumerate(own.tropopause_level):
        np.testing.assert_allclose(ppmv[pixel, level:], 0.05, rtol=1e-3)
        np.testing.assert_allclose((own.apriori_error_du / own.apriori_du)[pixel, level - 1 :], 0.15)
        pressure = np.linspace(*own.levels_hpa[pixel, level - 1 : level + 1], 200)
        kelvin = np.interp(pressure.mean(), np.exp(own.inputs["met"][pixel, 0]), own.inputs["met"][pixel, 1])
        km = 0.02927 * kelvin * np.log(pressure[-1] / pressure)
        assert ppmv[pixel, level - 1] == pytest.approx(np.mean(0.05 * 10 ** (km / 5)), rel=0.02)
    np.testing.assert_allclose(own.apriori_du[:, :10], usual.apriori_du[:, :10])
    assert own.stand_ins["ozone_apriori_error"].startswith("tb.nc")


def test_heights_above_the_ground_are_refused(tmp_path):
    with pytest.raises(InputError, match="km above the tropopause"):
        atmosphere.complete(synthetic.swath(1, 1), climatology(tmp_path / "tb.nc", np.arange(0, 60.0)))


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_terrain_is_read_in_any_type_and_order_but_must_be_whole(tmp_path, dtype):
    heights = xr.DataArray([[10.0, 20], [30, 40]], {"longitude": [90, -90], "latitude": [45, -45]}, name="altitude")
    encoding = {"altitude": {"dtype": dtype, "_FillValue": -999}}
    heights.to_netcdf(tmp_path / "whole.nc", encoding=encoding)
    found = terrain.load(tmp_path / "whole.nc").height_m(np.array([40, -40]), np.array([-80, 80]))
    assert (found.tolist(), found.dtype) == ([30, 20], float)
    heights.where(heights > 10).to_netcdf(tmp_path / "holed.nc", encoding=encoding)
    with pytest.raises(InputError, match="`altitude` has missing values"):
        terrain.load(tmp_path / "holed.nc")
