"""OMI Level 1b, on files written from simulated scenes whose spectra and ozone are known."""

import os
import shutil
from contextlib import contextmanager

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import gpuprof
from gpuprof import Reason
from gpuprof.cli import main
from gpuprof.core import settings
from gpuprof.instruments import opening
from gpuprof.instruments.source import Companions
from gpuprof.retrieval import pipeline
from profiles import granules

SCANLINES, ROWS = 4, 3
RANGES_NM = [(270, 309), (312, 330)]
CLOUDS = "HDFEOS/SWATHS/CloudFractionAndPressure"


@pytest.fixture(scope="module")
def truth():
    return granules.simulated_swath(SCANLINES, ROWS, day="2007-01-03")  # at perihelion


@pytest.fixture(scope="module")
def original(truth, tmp_path_factory):
    return granules.write_granule(tmp_path_factory.mktemp("orbite n° 1"), truth)


@pytest.fixture
def granule(original, tmp_path):
    """A copy to spoil."""
    return granules.Granule(*(shutil.copy(path, tmp_path / path.name) for path in original))


@pytest.fixture(scope="module")
def clean(original):
    return read(original)


@pytest.fixture(scope="module")
def product(original):
    return retrieve(original)


def read(granule, pixels=1000, **level1b):
    """The scenes, as (scanline, ground_pixel, ...)."""
    companions, chosen = Companions(**granule.companions), settings.load(level1b=level1b)
    with opening.open_source(granule.radiance, companions, chosen, lambda _: RANGES_NM) as (source, _):
        return pipeline.collect((block() for block in source.blocks(pixels)), source.shape)


def retrieve(granule, **level1b):
    return gpuprof.retrieve(granule.radiance, **granule.companions, config={"level1b": level1b}, backend="cpu")


@contextmanager
def band(path, number, kind="RADIANCE"):
    with netCDF4.Dataset(path, "a") as file:
        yield file[f"BAND{number}_{kind}/STANDARD_MODE"]


def rewrite(path, change):
    """Apply `change` to the values of each of the file's variables, whose name it is also given."""
    with h5py.File(path) as file:
        names, attrs = [], {name: file.attrs[name] for name in ("time_reference", "orbit") if name in file.attrs}
        file.visit(names.append)
        values = {name: file[name][...] for name in names if "DIMENSION_LIST" in file[name].attrs}
    with h5py.File(path, "w") as file:
        file.attrs.update(attrs)
        for name, array in values.items():
            if (changed := change(name, array)) is not None:
                file[name] = changed


def test_the_scenes_are_those_that_the_files_were_made_from(clean, truth):
    flat = clean.stack(pixel=("scanline", "ground_pixel")).transpose("pixel", ...)
    for name in "latitude", "longitude", "latitude_bounds", "solar_zenith_angle", "relative_azimuth_angle":
        np.testing.assert_allclose(flat[name], truth[name], atol=1e-4, err_msg=name)
    for name in "cloud_fraction", "cloud_pressure", "surface_pressure", "slit_width", "slit_shape":
        np.testing.assert_allclose(flat[name], truth[name], rtol=2e-3, err_msg=name)
    np.testing.assert_array_equal(flat["time"], truth["time"])
    for number, (low, high) in enumerate(RANGES_NM):
        found, known = (s.isel(channel=s["channel_band"].values == number) for s in (flat, truth))
        known = known.isel(channel=np.searchsorted(known["wavelength"][0], found["wavelength"][0] - 0.05))
        assert (found["wavelength"][:, 0] < low + 0.2).all() and (found["wavelength"][:, -1] > high - 0.2).all()
        np.testing.assert_allclose(found["wavelength"], known["wavelength"], atol=1e-3)
        np.testing.assert_allclose(found["normalized_radiance"], known["normalized_radiance"], rtol=3e-4)


def test_the_command_retrieves_the_simulated_ozone(original, truth, tmp_path):
    config = tmp_path / "exact.toml"  # as the simulated cloud pressures are
    config.write_text('[fit]\nhold = ["cloud_pressure"]\ncost_tolerance = 1e-5')
    assert main(["retrieve", *original.arguments, "--config", str(config), "-o", str(tmp_path / "out.nc"), "-q"]) == 0
    with gpuprof.open_l2(tmp_path / "out.nc") as found:
        assert (found.attrs["orbit"], found["exit_status"].shape) == (14600, (SCANLINES, ROWS))
        np.testing.assert_allclose(found["total_ozone_column"].values.ravel(), truth["ozone"].sum("layer"), rtol=0.015)


def test_noise_in_decibels_of_radiance_and_irradiance_adds_in_quadrature(clean):
    relative = clean["normalized_radiance_error"] / clean["normalized_radiance"]
    uv1, uv2 = np.hypot(10**-2.6, 10**-3.6), np.hypot(10**-3.1, 10**-3.6) / np.sqrt(2)  # two rows are co-added
    np.testing.assert_allclose(relative / np.where(clean["channel_band"], uv2, uv1), 1, rtol=1e-4)


def test_two_uv2_rows_are_averaged_and_a_bad_channel_of_either_is_dropped(granule, clean):
    with band(granule.radiance, 2) as uv2:
        uv2["OBSERVATIONS/radiance"][0, 1, 3] *= 1.1
        uv2["OBSERVATIONS/radiance"][0, 2, 0, 100] = np.ma.masked
        uv2["OBSERVATIONS/spectral_channel_quality"][0, 2, 1, 101] = 2
        uv2["OBSERVATIONS/radiance_noise"][0, 2, 0, 102] = -127
    found = read(granule)
    gain = (found["normalized_radiance"] / clean["normalized_radiance"]).values
    np.testing.assert_allclose(gain[1, 1], np.where(clean["channel_band"], 1.05, 1), rtol=1e-5)
    scanline, row, channel = np.nonzero(np.isnan(found["normalized_radiance_error"].values))
    assert (set(scanline), set(row), np.diff(channel).tolist()) == ({2}, {0}, [1, 1])
    assert retrieve(granule)["exit_status"][2, 0] == 1


def test_earth_sun_scaling_follows_the_distances_on_the_two_dates(granule, clean):
    with netCDF4.Dataset(granule.irradiance, "a") as file:
        file.time_reference = "2007-07-07T00:00:00Z"  # aphelion
    for scaling, factor in {"none": 1, "radiance": 0.98326**2, "both": (0.98326 / 1.01671) ** 2}.items():
        ratio = read(granule, earth_sun_scaling=scaling)["normalized_radiance"] / clean["normalized_radiance"]
        np.testing.assert_allclose(ratio, factor, rtol=3e-4)


def test_wavelengths_may_descend(granule, product):
    def reverse(name, values):
        if name.endswith("wavelength_coefficient"):
            return values * [1, -1, 1]  # about the middle one of an odd number of channels
        return values[..., ::-1] if values.ndim == 4 and "OBSERVATIONS" in name else values

    for path in granule.radiance, granule.irradiance:
        rewrite(path, reverse)
    np.testing.assert_allclose(retrieve(granule)["ozone_profile"], product["ozone_profile"], rtol=1e-3)


SPOILT = {
    "row anomaly in UV1": (1, "OBSERVATIONS/xtrack_quality", 1, Reason.ROW_ANOMALY),
    "row anomaly in UV2": (2, "OBSERVATIONS/xtrack_quality", 4, Reason.ROW_ANOMALY),
    "eclipse": (1, "OBSERVATIONS/ground_pixel_quality", 1, Reason.LEVEL1B_FLAG),
    "night flag": (2, "OBSERVATIONS/ground_pixel_quality", 8, Reason.NIGHT),
    "night": (1, "GEODATA/solar_zenith_angle", 100, Reason.NIGHT),
    "absurd angle": (1, "GEODATA/viewing_zenith_angle", -20, Reason.BAD_GEOLOCATION),
    "no place": (1, "GEODATA/latitude", np.ma.masked, Reason.BAD_GEOLOCATION),
    "empty": (2, "OBSERVATIONS/radiance", np.ma.masked, Reason.TOO_FEW_CHANNELS),
    "no wavelengths": (2, "INSTRUMENT/wavelength_coefficient", np.ma.masked, Reason.TOO_FEW_CHANNELS),
    "negative": (2, "OBSERVATIONS/radiance", -1e-12, Reason.NEGATIVE_RADIANCE),
    "zero in one UV2 row": (2, "OBSERVATIONS/radiance", 0, Reason.NEGATIVE_RADIANCE),
    "too bright": (2, "OBSERVATIONS/radiance", 1e25, Reason.SATURATED),
    "saturation flags": (2, "OBSERVATIONS/spectral_channel_quality", 16, Reason.SATURATED),
}


@pytest.mark.parametrize(
    ("name", "value"), [("radiance", np.ma.masked), ("radiance", -1e-12), ("spectral_channel_quality", 16)]
)
def test_a_pixel_that_lost_uv1_is_retrieved_from_uv2_and_flagged(granule, product, name, value):
    with band(granule.radiance, 1) as uv1:
        uv1[f"OBSERVATIONS/{name}"][0, 1, 1] = value
    found = retrieve(granule)
    assert np.argwhere(found["reason_flags"].values & Reason.PARTIAL_SPECTRUM).tolist() == [[1, 1]]
    assert found["num_wavelengths_in_fit_windows"][1, 1, 0] == 0
    np.testing.assert_allclose(found["total_ozone_column"], product["total_ozone_column"], rtol=0.02)
    refused = gpuprof.retrieve(granule.radiance, irradiance=granule.irradiance, config={"fit": {"uv2_only": False}})
    assert np.argwhere(refused["exit_status"].values < 0).tolist() == [[1, 1]]


@pytest.mark.parametrize("retrieval", [gpuprof.retrieve, gpuprof.retrieve_total_ozone])
def test_level_1b_without_soft_calibration_is_marked_and_still_recommended(original, retrieval, caplog):
    found = retrieval(original.radiance, irradiance=original.irradiance, clouds=original.clouds)
    assert (found["reason_flags"] & Reason.UNCALIBRATED).all()
    np.testing.assert_allclose(found["qa_value"], 0.7)
    assert "soft_calibration: none" in found.attrs["stand_ins"]
    assert caplog.text.count("no soft calibration") == 1


def spoil(granule, case):
    """Pixel (1, 1), which in UV2 is rows 2 and 3."""
    number, name, value, reason = SPOILT[case]
    with band(granule.radiance, number) as group:
        group[name][0, 1, 2 * number - 1] = value
    return reason


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", SPOILT)
def test_a_bad_pixel_is_flagged_with_its_reason_and_its_neighbours_are_unchanged(granule, product, case):
    reason, found = spoil(granule, case), retrieve(granule)
    assert found["reason_flags"].values[1, 1] & reason
    assert np.argwhere(found["exit_status"].values < 0).tolist() == [[1, 1]]
    others = found["exit_status"].values >= 0
    np.testing.assert_array_equal(found["ozone_profile"].values[others], product["ozone_profile"].values[others])


def test_row_anomaly_screening_can_be_turned_off(granule):
    spoil(granule, "row anomaly in UV2")
    assert not read(granule, screen_row_anomaly=False)["reason_flags"].any()


def test_flag_meanings_in_the_file_take_the_place_of_the_assumed_bits(granule):
    with band(granule.radiance, 1) as uv1:
        quality = uv1["OBSERVATIONS/ground_pixel_quality"]
        quality.setncatts({"flag_masks": np.array([1, 2, 4], "u1"), "flag_meanings": "sun_glint night solar_eclipse"})
        quality[0, 0] = [1, 2, 4]
    assert read(granule)["reason_flags"][0].values.tolist() == [0, Reason.NIGHT, Reason.LEVEL1B_FLAG]


def test_a_dead_irradiance_row_costs_only_that_row(granule):
    with band(granule.irradiance, 2, "IRRADIANCE") as sun:
        sun["OBSERVATIONS/irradiance"][0, 0, 4] = np.ma.masked
    assert retrieve(granule)["exit_status"].values.tolist() == [[1, 1, -1]] * SCANLINES


def test_clouds_are_averaged_by_cover_and_rejected_ones_passed_over(granule):
    with netCDF4.Dataset(granule.clouds, "a") as file:
        fields = file[f"{CLOUDS}/Data Fields"]
        fields["CloudFraction"][0] = [0.2, 0.6, 0.3, 0.9, 0.5, 0.5]
        fields["CloudPressure"][0] = [400, 800, 500, 900, 600, 600]
        fields["ProcessingQualityFlags"][0] = [0, 0, 0, 2, 2, 2]
    found = read(granule)
    np.testing.assert_allclose(found["cloud_fraction"][0], [0.4, 0.3, np.nan], rtol=1e-6)
    np.testing.assert_allclose(found["cloud_pressure"][0], [700, 500, np.nan], rtol=1e-6)
    assert retrieve(granule)["reason_flags"].values[0, 2] & Reason.CLOUD_PRESSURE_ASSUMED


def test_coadding_averages_scanlines_and_their_noise_falls(original, clean):
    found, lines = read(original, coadd_scanlines=3), clean.isel(scanline=slice(3))
    assert found.sizes["scanline"] == 2
    for name in "normalized_radiance", "latitude", "solar_zenith_angle", "cloud_fraction":
        np.testing.assert_allclose(found[name][0], lines[name].mean("scanline"), rtol=1e-5)
        np.testing.assert_allclose(found[name][1], clean[name][3], rtol=1e-6)
    error = np.sqrt((lines["normalized_radiance_error"] ** 2).sum("scanline")) / 3
    np.testing.assert_allclose(found["normalized_radiance_error"][0], error, rtol=1e-5)
    np.testing.assert_array_equal(found["time"][0], clean["time"][1])
    for end in np.min, np.max:
        np.testing.assert_allclose(end(found["latitude_bounds"][0]), end(lines["latitude_bounds"]))


def test_coadding_crosses_the_date_line(granule):
    with band(granule.radiance, 1) as uv1:
        uv1["GEODATA/longitude"][0, :2, 0] = [179.0, -177.0]
    np.testing.assert_allclose(read(granule, coadd_scanlines=2)["longitude"][0, 0], -179)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", SPOILT)
def test_coadding_leaves_a_bad_pixel_out(granule, clean, case):
    spoil(granule, case)
    found = read(granule, coadd_scanlines=2)
    assert not found["reason_flags"].any()
    for name in "normalized_radiance", "solar_zenith_angle", "viewing_zenith_angle":
        np.testing.assert_allclose(found[name][0, 1], clean[name][0, 1], rtol=1e-6)


def test_absurd_angles_do_not_average_to_a_sound_one(granule):
    with band(granule.radiance, 1) as uv1:
        uv1["GEODATA/solar_zenith_angle"][0, :2, 0] = [-100, 190]
    assert retrieve(granule, coadd_scanlines=2)["reason_flags"].values[0, 0] & Reason.BAD_GEOLOCATION


def test_the_size_of_a_block_changes_nothing(original, clean):
    xr.testing.assert_identical(read(original, pixels=1), clean)
    xr.testing.assert_identical(read(original, pixels=1, coadd_scanlines=3), read(original, coadd_scanlines=3))


def truncate(path):
    os.truncate(path, path.stat().st_size * 9 // 10)


def damage_a_chunk(granule):
    with h5py.File(granule.radiance) as file:
        chunk = file["BAND2_RADIANCE/STANDARD_MODE/OBSERVATIONS/radiance"].id.get_chunk_info(0)
    with granule.radiance.open("rb+") as file:
        file.seek(chunk.byte_offset + chunk.size // 2)
        file.write(bytes(64))


def move(path, old, new):
    with h5py.File(path, "a") as file:
        file.move(old, new)


def edit(ending, change):
    return lambda granule: rewrite(granule.radiance, lambda name, v: change(v) if name.endswith(ending) else v)


def zoom(granule):
    """UV1 is read out at UV2's resolution."""
    rewrite(granule.radiance, lambda name, v: v.repeat(2, axis=2) if "BAND1" in name and v.ndim > 2 else v)


def move_clouds(granule):
    with netCDF4.Dataset(granule.clouds, "a") as file:
        file[f"{CLOUDS}/Geolocation Fields/Longitude"][:] -= 24.7


def renumber_clouds(granule):
    with netCDF4.Dataset(granule.clouds, "a") as file:
        file.createGroup("HDFEOS/ADDITIONAL/FILE_ATTRIBUTES").OrbitNumber = np.int32(14601)


def declare(shape):
    def write(granule):
        with h5py.File(granule.radiance, "w") as file:
            file.create_dataset(
                "BAND1_RADIANCE/STANDARD_MODE/OBSERVATIONS/radiance", shape, "f4", chunks=all(shape) or None
            )

    return write


FAULTS = {
    "truncated radiance": (lambda g: truncate(g.radiance), 0, "truncated"),
    "truncated irradiance": (lambda g: truncate(g.irradiance), 1, "truncated"),
    "truncated clouds": (lambda g: truncate(g.clouds), 2, "truncated"),
    "absent clouds": (lambda g: g.clouds.unlink(), 2, "no such file"),
    "damaged chunk": (damage_a_chunk, 0, "`OBSERVATIONS/radiance` cannot be read, so the file is damaged"),
    "no noise": (edit("radiance_noise", lambda v: None), 0, "no variable `radiance_noise`"),
    "no angle": (edit("solar_zenith_angle", lambda v: None), 0, "no variable `solar_zenith_angle`"),
    "no column": (edit("reference_column", lambda v: v[:0]), 0, "its reference column"),
    "short geolocation": (edit("latitude", lambda v: v[:, 1:]), 0, "GEODATA/latitude` has shape"),
    "text for flags": (edit("channel_quality", lambda v: v.astype("S1")), 0, "must hold numbers"),
    "irradiance for radiance": (lambda g: shutil.copy(g.irradiance, g.radiance), 0, "this is an irradiance file"),
    "clouds for radiance": (lambda g: shutil.copy(g.clouds, g.radiance), 0, "this is a Level 2 or 3 product"),
    "radiance for irradiance": (lambda g: shutil.copy(g.radiance, g.irradiance), 1, "not an OMI collection 4 irrad"),
    "radiance for clouds": (lambda g: shutil.copy(g.radiance, g.clouds), 2, "not an OMCLDO2"),
    "visible band": (lambda g: move(g.radiance, "BAND1_RADIANCE", "BAND3_RADIANCE"), 0, "no group BAND1_RADIANCE"),
    "clouds elsewhere": (move_clouds, 2, "another orbit than {}: its pixels lie 24.7 degrees away"),
    "clouds renumbered": (renumber_clouds, 2, "another orbit than {}: it is orbit 14601, not 14600"),
    "clouds shorter": (lambda g: rewrite(g.clouds, lambda _, v: v[1:]), 2, "another orbit than {}: it has (3, 6)"),
    "zoom rows": (zoom, 0, "zoom-mode"),
    "zoom group": (lambda g: move(g.radiance, "BAND1_RADIANCE/STANDARD_MODE", "BAND1_RADIANCE/ZOOM"), 0, "zoom-mode"),
    "terabytes": (declare((1, 10**8, 60, 557)), 0, "the limits are 1 to 200,000, 240 and 5,000"),
    "no time": (declare((0, 4, 3, 159)), 0, "has 0 scanlines"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_file_is_named_with_the_cause_and_nothing_is_written(granule, fault, tmp_path, capsys):
    cause_it, culprit, cause = FAULTS[fault]
    cause_it(granule)
    assert main(["retrieve", *granule.arguments, "-o", str(tmp_path / "out" / "l2.nc"), "-q"]) == 1
    message = capsys.readouterr().err
    assert message.startswith(f"gpuprof: error: {granule[culprit]}: ")
    assert cause.format(granule.radiance) in message
    assert not list(tmp_path.glob("out/*"))


def test_radiances_need_an_irradiance(original):
    with pytest.raises(gpuprof.InputError, match="need an irradiance file"):
        gpuprof.retrieve(original.radiance, backend="cpu")
