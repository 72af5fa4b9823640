"""The normalising stage against plain NumPy, and raw blocks against normalised ones."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpuprof
from gpuprof.core import settings
from gpuprof.instruments import raw, slit
from gpuprof.instruments.irradiance import Normaliser
from gpuprof.instruments.source import Companions
from gpuprof.retrieval import pipeline
from gpuprof.retrieval.products import PROFILE
from gpuprof_kernels.cpu.launcher import CpuBackend
from gpuprof_kernels.profile import intake, plan
from profiles.granules import simulated_swath, write_granule


@pytest.mark.parametrize("in_decibels", [True, False])
def test_rows_are_normalised_and_averaged(in_decibels):
    rng, shape = np.random.default_rng(0), (7, 5, 6)
    table = rng.uniform(0.5, 1, (*shape[1:], intake.SUN_SIZE)).astype("f4")
    table[..., intake.REACH_NM], table[..., intake.SUN_VARIANCE] = 0.1, 1e-6
    distance, signal, db = rng.uniform(-0.09, 0.09, shape), rng.uniform(0.1, 0.3, shape), rng.uniform(20, 30, shape)
    distance[0, 0, 0], signal[1, 1, 1], signal[2, 2, 2] = 0.2, 1e36, -0.01
    noise, wavelength = db if in_decibels else np.abs(signal) * 10 ** (-db / 10), distance + table[..., 0] + 320
    quality = np.zeros(shape, "u1")
    quality[3, 4, 3] = 4
    listed = [([0, 1, 2], [0.2, 0.3, 0.5]), ([2, 3], [0.6, 0.4]), ([4], [1.0]), ([], [])]
    sources = [(np.array(rows, int), np.array(weights)) for rows, weights in listed]
    layout = raw.Layout([raw.Part(Normaliser(np.arange(6), None, table), in_decibels, sources, np.full(4, 0.02))])
    found = layout.normalised([raw.Measured(wavelength, signal, raw.spoilt(noise, quality))])

    ratio = signal * sum(table[..., intake.RECIPROCAL + k] * distance ** (4 - k) for k in range(5))
    ratio[0, 0, 0] = ratio[1, 1, 1] = ratio[3, 4, 3] = np.nan
    variance = ratio**2 * (10 ** (-db / 5) + 1e-6)
    ratio[2, 2, 2] = -np.inf
    for pixel, (rows, weights) in enumerate(sources[:3]):
        assert_allclose(found["normalized_radiance"][:, pixel], weights @ ratio[:, rows], rtol=1e-5)
        assert_allclose(found["normalized_radiance_error"][:, pixel] ** 2, weights**2 @ variance[:, rows], rtol=1e-4)
        assert_allclose(found["wavelength"][:, pixel], weights @ wavelength[:, rows] + 0.02, atol=1e-5)
    assert np.isnan(found["normalized_radiance"][:, 3]).all()


def test_only_the_wanted_channels_are_packed_whatever_their_order():
    rng, pairs = np.random.default_rng(0), [(np.array([row + 1, row]), np.array([0.3, 0.7])) for row in (0, 2)]
    parts, bands = [], []
    for rows, channels, sources in (2, 9, None), (4, 12, pairs):
        table = rng.uniform(0.5, 1, (rows, channels, intake.SUN_SIZE)).astype("f4")
        parts.append(raw.Part(Normaliser(np.arange(channels), None, table), False, sources, np.zeros(2)))
        signal, noise, distance = rng.uniform(0.1, 0.2, (3, 5, rows, channels))
        bands.append(raw.Measured(distance + table[..., intake.SUN_NM] + 320, signal, noise))
    layout, columns = raw.Layout(parts), np.array([10, 12, 14, 0, 4, 8, 20, 19, 12, 1])
    whole, (tables, inputs) = layout.normalised(bands), layout.pack(bands, columns)
    assert inputs["raw_signal"].shape == (10, 4 + 2 * 6)
    packed = plan.normalise(CpuBackend(), tables, inputs)
    assert np.isfinite(packed["ratio"]).all()
    for ours, theirs in ("ratio", "normalized_radiance"), ("ratio_error", "normalized_radiance_error"):
        assert_array_equal(packed[ours], whole[theirs][..., columns].reshape(10, -1))


@pytest.mark.parametrize("preset", ["standard", "fast"])
def test_raw_blocks_give_what_normalised_ones_give(tmp_path, preset):
    granule, chosen = (
        write_granule(tmp_path, simulated_swath(3, 4)),
        settings.load(preset=preset, output={"spectra": True}),
    )
    given = granule.radiance, chosen, "cpu", Companions(**granule.companions)
    fused, apart = (pipeline.Run(PROFILE._replace(takes_raw=own), *given).to_dataset() for own in (True, False))
    assert (fused["exit_status"] == 1).all()
    xr.testing.assert_equal(fused, apart)


def test_the_command_retrieves_level_1b_without_its_slowest_imports(tmp_path):
    granule = write_granule(tmp_path, simulated_swath(2, 2))
    options = [word for name, path in granule.companions.items() for word in (f"--{name}", path)]
    script = "import sys; from gpuprof.cli import main; print(main(sys.argv[1:]), *sys.modules)"
    command = [sys.executable, "-c", script, "retrieve", granule.radiance, *options, "-o", tmp_path / "ozone.nc"]
    status, *modules = subprocess.check_output([*command, "--backend", "cpu"], text=True).split()
    assert status == "0" and not {"xarray", "pandas", "numba"} & set(modules)


def test_slits_are_fitted_once_for_each_irradiance(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuprof.core.memo.cache_folder", lambda: tmp_path / "cache")
    fits, fit_many = [], slit.fit_many
    monkeypatch.setattr(slit, "fit_many", lambda *arguments: fits.append(1) or fit_many(*arguments))

    def retrieved(offset_nm):
        granule = write_granule(tmp_path, simulated_swath(1, 2), irradiance_offset_nm=offset_nm)
        return gpuprof.retrieve(granule.radiance, **granule.companions)["ozone_profile"]

    first = retrieved(0.008)
    assert_array_equal(retrieved(0.008), first)
    assert len(fits) == 2  # one for each band
    for path in tmp_path.glob("cache/fitted_slits/*"):
        path.write_bytes(path.read_bytes()[:-30])
    assert_array_equal(retrieved(0.008), first)
    retrieved(0.02)
    assert len(fits) == 6
