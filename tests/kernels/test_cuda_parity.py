"""The commands give the CPU's answers in Numba's simulator, on the mock GPU and, with `-m gpu`, on a real one."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import gpuprof
from gpuprof import cli

ON_GPUS = ["mock", pytest.param("real_gpu", marks=pytest.mark.gpu)]


@pytest.fixture(params=["simulator", *ON_GPUS])
def both(request, spectra, tmp_path):
    """Runs a command on the CPU and with CUDA. The second pixel lacks some channels, and the third is at night."""
    simulator = request.param == "simulator"
    if not simulator:
        request.getfixturevalue(request.param)
    scenes = spectra.isel(pixel=[0, -1, 70] if simulator else slice(None)).copy(deep=True)
    scenes["normalized_radiance"][1, 20::37] = np.nan
    scenes["solar_zenith_angle"][2] = 120

    def run(command, *options, channels=slice(None)):
        scenes.isel(channel=channels).to_netcdf(tmp_path / "scenes.nc")
        results = []
        for backend in "cpu", "cuda":
            output = tmp_path / f"{backend}.nc"
            arguments = [command, str(tmp_path / "scenes.nc"), "-o", str(output), "--backend", backend, *options]
            if simulator and backend == "cuda":
                environment = os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}
                subprocess.run([sys.executable, "-m", "gpuprof", *arguments], env=environment, check=True)
            else:
                assert cli.main(arguments) == 0
            with (xr.open_dataset if command == "simulate" else gpuprof.open_l2)(output) as result:
                results.append(result.load())
            assert results[-1].attrs["backend"] == backend
        np.testing.assert_array_equal(results[0]["reason_flags"], results[1]["reason_flags"])
        return results

    return run


def assert_close(cpu, cuda, name, worst, typical):
    """Only the pixel at night is missing, and from both."""
    missing = np.isnan(cpu[name].values)
    np.testing.assert_array_equal(np.isnan(cuda[name].values), missing)
    assert np.flatnonzero(missing.reshape(len(missing), -1).all(axis=1)).tolist() == [2]
    error = np.abs(cuda[name].values - cpu[name].values)[~missing]
    assert error.max() <= worst and np.median(error) <= typical, name


def test_simulate(both):
    cpu, cuda = (
        result.assign(ln_radiance=np.log(result["normalized_radiance"]))
        for result in both("simulate", "--jacobians", channels=slice(None, None, 4))
    )
    assert_close(cpu, cuda, "ln_radiance", 1e-4, 5e-6)
    for name in "jacobian_ozone", "jacobian_cloud_fraction", "jacobian_surface_albedo":
        assert_close(cpu, cuda, name, 1e-4, 5e-6)


def test_retrieve(both):
    """The worst cases allow for a pixel whose rounding gives it one more iteration."""
    cpu, cuda = both("retrieve", "--spectra")
    assert_close(cpu, cuda, "ozone_profile", 0.2, 1e-3)
    assert_close(cpu, cuda, "total_ozone_column", 0.1, 5e-3)
    assert_close(cpu, cuda, "ozone_profile_error", 0.1, 1e-3)
    assert_close(cpu, cuda, "ozone_averaging_kernel", 0.05, 5e-4)
    assert_close(cpu, cuda, "fit_RMS", 5e-3, 2e-4)
    assert_close(cpu, cuda, "simulated_normalized_radiance", 2e-5, 1e-7)
    assert np.mean(cpu["num_iterations"].fillna(0) == cuda["num_iterations"].fillna(0)) > 0.95


def test_total_ozone(both):
    cpu, cuda = both("total-ozone")
    assert_close(cpu, cuda, "total_ozone_column", 0.05, 5e-3)
    for name in "aerosol_index", "residual", "layer_efficiency":
        assert_close(cpu, cuda, name, 5e-3, 5e-4)


@pytest.mark.parametrize("gpu", ON_GPUS)
@pytest.mark.parametrize("settings", [{"preset": "fast"}, {"config": {"forward": {"correction": "none"}}}], ids=str)
def test_other_settings(request, spectra, gpu, settings):
    request.getfixturevalue(gpu)
    few = spectra.isel(pixel=slice(None, None, 10))
    cpu, cuda = (gpuprof.retrieve(few, backend=backend, **settings) for backend in ("cpu", "cuda"))
    np.testing.assert_allclose(cuda["ozone_profile"], cpu["ozone_profile"], atol=0.2, equal_nan=False)


@pytest.mark.parametrize("gpu", ON_GPUS)
def test_the_doctor_passes_it(request, gpu, capsys):
    request.getfixturevalue(gpu)
    assert cli.main(["doctor", "--backend", "cuda"]) == 0
    assert capsys.readouterr().out.count("ok: ") == 4
