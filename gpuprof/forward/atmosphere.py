"""Each pixel's atmosphere: what its scene gives, checked, and built-in data for the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import within
from gpuprof.core.flags import Reason
from gpuprof.core.labelled import Labelled
from gpuprof.core.limits import LIMITS
from gpuprof.core.settings import Settings
from gpuprof.forward import apriori, column
from gpuprof.physics.tropopause import thermal_tropopause_hpa
from gpuprof.reference import climatology, correction_table, terrain
from gpuprof_kernels.cpu.launcher import CpuBackend
from gpuprof_kernels.profile import intake, layout, plan

_ABSURD_HPA = 1200.0
_CLEAR = 0.1  # cloud fraction
_SNOW_POSSIBLE_K, _SNOW_CERTAIN_K = 283.0, 252.0  # in the lowest layer, some 7 K colder than the ground
_POLAR_DEG, _ICE_SHEET_HPA = 62.0, 830.0  # Antarctica, and Greenland's interior


@dataclass(frozen=True)
class Given:
    """What is known of each pixel before the kernels run. Where `flags` is fatal it holds harmless stand-ins."""

    flags: NDArray
    cloud_fraction: NDArray
    albedo: NDArray
    so2_hpa: NDArray
    inputs: dict[str, NDArray]  # the kernels'
    stand_ins: dict[str, str]  # for each variable that the scenes lack, what took its place


@dataclass(frozen=True)
class Atmosphere(Given):
    """With what the kernels make of that. Its `inputs` are `scene`, `met` and `levels`."""

    levels_hpa: NDArray
    apriori_du: NDArray
    apriori_error_du: NDArray

    @property
    def tropopause_level(self) -> NDArray:
        return self.inputs["scene"][:, layout.STRATOSPHERE_LAYERS].astype(int)


def geolocation_flags(
    scenes: Labelled, viewing_limit_deg: float = LIMITS.viewing_zenith_deg, any_pair: bool = False
) -> NDArray:
    solar, viewing = scenes["solar_zenith_angle"].values, scenes["viewing_zenith_angle"].values
    sound = within(scenes["latitude"].values, -90, 90) & ~np.isnat(scenes["time"].values)
    sound &= within(scenes["longitude"].values, -360, 360) & within(scenes["relative_azimuth_angle"].values, -360, 360)
    sound &= within(solar, 0, 180) & within(viewing, 0, 90)
    oblique = (solar > LIMITS.solar_zenith_deg) | (viewing > viewing_limit_deg)
    oblique |= (solar > LIMITS.both_zeniths_deg[0]) & (viewing > LIMITS.both_zeniths_deg[1]) & (not any_pair)
    flags = np.select([~sound, solar >= 90, oblique], [Reason.BAD_GEOLOCATION, Reason.NIGHT, Reason.OUTSIDE_TABLE], 0)
    return flags | scenes["reason_flags"].values if "reason_flags" in scenes else flags


def month_of_year(time: NDArray) -> NDArray:
    """0 at the start of January, 12 at the end of December."""
    return np.nan_to_num((time - time.astype("M8[Y]")) / np.timedelta64(1, "D") * (12 / 365.25))


class _Completer:
    """Takes variables from the scenes one by one, flagging bad values and noting what stood in."""

    def __init__(self, scenes: Labelled, settings: Settings) -> None:
        limit_deg = correction_table.load(settings.data.correction_table).viewing_limit_deg
        self.scenes, self.flags = scenes, geolocation_flags(scenes, limit_deg, settings.any_pair_of_angles)
        self.stand_ins: dict[str, str] = {}

    def flag(self, pixels: NDArray, reason: Reason) -> None:
        self.flags = self.flags | np.where(pixels, reason, 0)

    def given(self, name: str) -> NDArray:
        return self.scenes[name].values.astype(float)

    def scalar(
        self,
        name: str,
        low: float,
        high: float,
        default: NDArray | float,
        described: str,
        missing: Reason = Reason.ANCILLARY_ASSUMED,
    ) -> NDArray:
        """NaN takes `default`, flagged as `missing`; a value outside low..high is fatal."""
        if name not in self.scenes:
            self.stand_ins[name] = described
            return np.broadcast_to(default, self.flags.shape)
        values = self.given(name)
        self.flag(np.isnan(values), missing)
        self.flag((values < low) | (values > high), Reason.BAD_ATMOSPHERE)
        return np.where(within(values, low, high), values, default)

    def profile(self, values: NDArray, sound: Any) -> NDArray:
        self.flag(~sound, Reason.BAD_ATMOSPHERE)
        return np.where(sound[:, None], values, 0)

    def met(self) -> tuple[NDArray, NDArray]:
        """Top first. Missing levels, such as those under the ground, repeat the lowest good one."""
        pressure, kelvin = self.given("met_pressure"), self.given("met_temperature")
        good = within(pressure, 1e-12, _ABSURD_HPA) & within(kelvin, 100, 400)
        absurd = ~good & np.isfinite(pressure) & np.isfinite(kelvin) & (pressure != 0)
        count = good.sum(axis=1, keepdims=True)
        spans = np.where(good, pressure, 0).max(axis=1) > np.where(good, pressure, np.inf).min(axis=1)
        sound = (spans & ~absurd.any(axis=1))[:, None]
        self.flag(~sound[:, 0], Reason.BAD_ATMOSPHERE)
        order = np.argsort(np.where(good, pressure, np.inf), axis=1, kind="stable")
        order = np.take_along_axis(order, np.minimum(np.arange(order.shape[1]), np.maximum(count - 1, 0)), axis=1)
        pressure, kelvin = np.take_along_axis(pressure, order, 1), np.take_along_axis(kelvin, order, 1)
        return np.where(sound, pressure, 1000.0), np.where(sound, kelvin, 250.0)


def check(scenes: Labelled, settings: Settings) -> Given:
    """Of standardised scenes."""
    take, normals, inputs = _Completer(scenes, settings), climatology.load(settings.data.climatology), {}
    month = month_of_year(scenes["time"].values)
    latitude, longitude = (np.nan_to_num(np.clip(take.given(name), -360, 360)) for name in ("latitude", "longitude"))

    tropopause, described = normals.tropopause_hpa(month, latitude), f"thermal tropopause of {normals.version}"
    if "met_temperature" in scenes:
        inputs["met"] = column.met_rows(*(met := take.met()))
        lacking = "tropopause_pressure" not in scenes or np.isnan(take.given("tropopause_pressure")).any()
        if lacking and met[0].shape[1] > 2:
            thermal, described = thermal_tropopause_hpa(*met), "thermal tropopause of met_temperature"
            tropopause = np.where(np.isnan(thermal), tropopause, thermal)
    else:
        take.stand_ins["met_temperature"] = normals.version

    surface = _surface_hpa(take, settings, latitude, longitude)
    highest = np.minimum(np.nan_to_num(tropopause, nan=250), 0.7 * surface)
    tropopause = take.scalar("tropopause_pressure", 30, 800, highest, described)
    take.flag(tropopause > 0.95 * surface, Reason.BAD_ATMOSPHERE)
    inputs["place"] = apriori.place_rows(
        normals, month, latitude, np.where(tropopause > 0.95 * surface, highest, tropopause)
    )
    if "pressure_levels" in scenes:
        levels = take.given("pressure_levels")
        with np.errstate(invalid="ignore"):
            sound = np.all(levels[:, 1:] > 1.001 * levels[:, :-1], axis=1) & (levels[:, 0] == 0)
            sound &= np.abs(levels[:, -1] / surface - 1) < 0.01
        inputs["given_levels"], inputs["place"][:, intake.HAS_LEVELS] = take.profile(levels, sound), sound
        surface = np.where(sound, levels[:, -1], surface)

    angles = (
        np.nan_to_num(take.given(f"{name}_angle")) for name in ("solar_zenith", "viewing_zenith", "relative_azimuth")
    )
    scene = inputs["scene"] = column.scene_rows(next(angles), next(angles), next(angles), surface, surface)
    _ozone(take, settings, month, latitude, inputs)
    albedo, fraction = _albedo(take, settings), take.scalar("cloud_fraction", -0.1, 1.1, 0.0, "constant 0")
    scene[:, layout.CLOUD_HPA] = _cloud_hpa(take, settings, fraction, surface)
    scene[:, layout.SNOW_BELOW_K] = snow_below_k(scenes, settings, surface)
    so2 = np.minimum(_so2_hpa(take, settings), surface)
    return Given(take.flags, fraction, albedo, so2, inputs, take.stand_ins)


def complete(scenes: Labelled, settings: Settings) -> Atmosphere:
    """On the host, for all but a retrieval, whose atmosphere is made where it is solved."""
    given = check(scenes, settings)
    made = plan.atmosphere(CpuBackend(), climatology.load(settings.data.climatology).for_kernels, given.inputs)
    profiles = (array.astype(float) for array in (made["levels"], made.pop("apriori"), made.pop("apriori_error")))
    return Atmosphere(given.flags, given.cloud_fraction, given.albedo, given.so2_hpa, made, given.stand_ins, *profiles)


def _ozone(take: _Completer, settings: Settings, month: NDArray, latitude: NDArray, inputs: dict[str, NDArray]) -> None:
    """Add to `inputs` whatever a priori does not come from the zonal mean."""
    data, place, relative, origin = settings.data, inputs["place"], None, ""
    if data.tropopause_climatology is not None:
        inputs["given_ozone"], relative = apriori.tropopause_based(data, month, latitude, inputs)
        place[:, intake.HAS_OZONE] = 1
        origin = f"{climatology.load_tropopause_based(data.tropopause_climatology).version}, and beyond its heights "
    for name, array, marker, least, otherwise in (
        (
            "ozone_apriori",
            "given_ozone",
            intake.HAS_OZONE,
            1e-6,
            f"{climatology.load(data.climatology).version}, moved to the tropopause",
        ),
        ("ozone_apriori_error", "given_error", intake.HAS_ERROR, 0, "built-in error model"),
    ):
        if name in take.scenes:
            sound = place[:, marker] = within(take.given(name), least, 1000).all(axis=1)
            inputs[array] = take.profile(take.given(name), sound)
        else:
            take.stand_ins[name] = origin + otherwise
    if relative is not None and "given_error" not in inputs:
        inputs["given_error"], place[:, intake.HAS_ERROR] = relative * inputs["given_ozone"], 1


def _so2_hpa(take: _Completer, settings: Settings) -> NDArray | float:
    """Most pixels have no plume, so a missing height is not worth a flag."""
    default = settings.apriori.so2_pressure_hpa
    return (
        take.scalar("so2_pressure", 20, _ABSURD_HPA, default, "", Reason(0))
        if "so2_pressure" in take.scenes
        else default
    )


def said_clear(scenes: Labelled) -> NDArray:
    """Whether a cloud product found next to no cloud."""
    return (
        scenes["cloud_fraction"].values <= _CLEAR
        if "cloud_fraction" in scenes
        else np.zeros(scenes.sizes["pixel"], bool)
    )


def snow_below_k(scenes: Labelled, settings: Settings, surface_hpa: NDArray) -> NDArray:
    """A cloud product that says clear settles it wherever snow can lie. Without one, snow must be certain."""
    latitude, longitude = (np.nan_to_num(np.clip(scenes[name].values, -360, 360)) for name in ("latitude", "longitude"))
    land = ~terrain.load(settings.data.terrain).is_water(latitude, longitude)
    ice_sheet = (latitude < -_POLAR_DEG) | (latitude > _POLAR_DEG) & (surface_hpa < _ICE_SHEET_HPA)
    untold = np.isnan(scenes["cloud_fraction"].values) if "cloud_fraction" in scenes else True
    untold &= ~(scenes["cloud_pressure"].values > 0) if "cloud_pressure" in scenes else True
    cases = [said_clear(scenes), untold & land & ice_sheet, untold & land]
    return np.select(cases, [_SNOW_POSSIBLE_K, _SNOW_POSSIBLE_K, _SNOW_CERTAIN_K], 0) * settings.fit.snow


@dataclass(frozen=True)
class Surfaces:
    """The part of an Atmosphere that total ozone needs, which is much quicker to find."""

    flags: NDArray
    surface_hpa: NDArray
    cloud_hpa: NDArray
    albedo: NDArray
    met: tuple[NDArray, NDArray] | None  # hPa and K, if the scenes have them
    stand_ins: dict[str, str]


def surfaces(scenes: Labelled, settings: Settings) -> Surfaces:
    take, normals, met = _Completer(scenes, settings), climatology.load(settings.data.climatology), None
    latitude, longitude = (np.nan_to_num(np.clip(take.given(name), -360, 360)) for name in ("latitude", "longitude"))
    if "met_temperature" in scenes:
        met = take.met()
    else:
        take.stand_ins["met_temperature"] = normals.version
    surface, albedo = _surface_hpa(take, settings, latitude, longitude), _albedo(take, settings)
    cloud = _cloud_hpa(take, settings, np.zeros(surface.shape), surface)
    return Surfaces(take.flags, surface, cloud, albedo, met, take.stand_ins)


def _albedo(take: _Completer, settings: Settings) -> NDArray:
    default = settings.apriori.surface_albedo
    return take.scalar("surface_albedo", -0.1, 1.3, default, f"constant {default}")


def _surface_hpa(take: _Completer, settings: Settings, latitude: NDArray, longitude: NDArray) -> NDArray:
    if "surface_pressure" in take.scenes:
        surface = take.given("surface_pressure")
    elif "pressure_levels" in take.scenes:
        surface = take.given("pressure_levels")[:, -1]
    else:
        heights = terrain.load(settings.data.terrain)
        take.stand_ins["surface_pressure"] = f"standard atmosphere at {heights.version}"
        surface = np.minimum(heights.pressure_hpa(latitude, longitude), LIMITS.surface_hpa[1])
    possible, covered = within(surface, 1, _ABSURD_HPA), within(surface, *LIMITS.surface_hpa)
    take.flag(~possible, Reason.BAD_ATMOSPHERE)
    take.flag(possible & ~covered, Reason.OUTSIDE_TABLE)
    return np.where(covered, surface, 1000.0)


def _cloud_hpa(take: _Completer, settings: Settings, fraction: NDArray, surface_hpa: NDArray) -> NDArray:
    """A cloud under the ground lies on it. Without a cloud, any pressure will do."""
    default, top = max(settings.apriori.cloud_pressure_hpa, LIMITS.surface_hpa[0]), LIMITS.surface_hpa[0]
    if "cloud_pressure" in take.scenes:
        cloud = take.given("cloud_pressure")
    else:
        cloud, take.stand_ins["cloud_pressure"] = np.full(fraction.shape, np.nan), f"constant {default} hPa"
    usable, cloudy = within(cloud, top, _ABSURD_HPA), fraction > 0
    take.flag(cloudy & (cloud > 0) & (cloud < top), Reason.OUTSIDE_TABLE)
    take.flag(cloudy & ((cloud <= 0) | (cloud > _ABSURD_HPA)), Reason.BAD_ATMOSPHERE)
    take.flag(~usable & (np.isnan(cloud) | ~cloudy), Reason.CLOUD_PRESSURE_ASSUMED)
    return np.minimum(np.where(usable, cloud, default), surface_hpa)
