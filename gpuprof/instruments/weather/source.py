"""Giving any source's scenes the temperature, surface pressure and tropopause of gridded files."""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import within
from gpuprof.core.errors import InputError
from gpuprof.core.flags import Reason
from gpuprof.core.labelled import Labelled
from gpuprof.core.limits import LIMITS
from gpuprof.core.settings import Settings
from gpuprof.core.units import KELVIN, convert_units
from gpuprof.forward.atmosphere import month_of_year
from gpuprof.instruments.scenes import flagged
from gpuprof.instruments.source import Block, Source
from gpuprof.instruments.weather import catalogue, levels
from gpuprof.instruments.weather.catalogue import Holding
from gpuprof.instruments.weather.fields import Field, Tiles
from gpuprof.instruments.weather.levels import COMMON_HPA
from gpuprof.instruments.weather.series import REACH, Series
from gpuprof.reference import climatology, terrain

_GRAVITY = 9.80665
_GEOPOTENTIAL = {"m": 1, "gpm": 1} | dict.fromkeys(("m2 s-2", "m+2 s-2", "m2/s2"), 1 / _GRAVITY)
_POSSIBLE = {"surface_pressure": (250, 1200), "tropopause_pressure": (20, 1100), "geopotential": (-1000, 9000)}
_TROPOPAUSE_HPA, _TROPOPAUSE_SHARE = (70, 500), 0.7  # as for the thermal one; and its most, of the surface pressure
_STRAY_SHARE = 0.5  # of a field's values may be impossible before its units are blamed
_LN_COMMON = np.log(COMMON_HPA)
_log = logging.getLogger(__name__)


def _relevant(settings: Settings, days: NDArray, source: str) -> list[Holding]:
    names = settings.ancillary
    known = catalogue.Catalogue(names.met)
    every = [each for path in known.files(days) for each in catalogue.holdings(path, names, path in known.named)]

    def serves(holding: Holding) -> bool:
        ends = (holding.field.time + shift for shift in (-REACH, REACH))
        return holding.quantity == "geopotential" or any(np.isin(end.astype("M8[D]"), days).any() for end in ends)

    found = list(filter(serves, every))
    if days.size and not any(each.quantity == "temperature" for each in found):
        times = np.concatenate([days[:0], *(each.field.time for each in every if each.quantity == "temperature")])
        held = f"; those found run from {times.min()} to {times.max()}" if times.size else ""
        when = days[0] if days.size == 1 else f"{days[0]} to {days[-1]}"
        raise InputError(
            f"{', '.join(map(str, names.met))}: no temperature profiles for {when}, when {source} measured{held}"
        )
    return found


class WithWeather:
    """Only this thread may read files, and the scenes say what to read, so it also makes the scenes."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self._source, self.name, self.shape = source, source.name, source.shape
        self.level1b, self.calibration = source.level1b, source.calibration
        self._normals, self._terrain = climatology.load(settings.data.climatology), terrain.load(settings.data.terrain)
        self._tiles, found = Tiles(), _relevant(settings, source.days(), source.name)

        def holding(quantity: str) -> list[Holding]:
            return [each for each in found if each.quantity == quantity]

        self._kelvin = Series(holding("temperature"), self._read_profiles, COMMON_HPA.size)
        self._surface = Series(holding("surface_pressure"), self._read_plane)
        self._tropopause = Series(holding("tropopause_pressure"), self._read_plane)
        self._height = Series(holding("geopotential"), self._read_plane, constant=True)
        for each in holding("temperature"):
            if isinstance(each.pressure, levels.Hybrid) and each.pressure.b.any() and not self._surface.time.size:
                raise InputError(f"{each.field.path}: model levels need the surface pressure; add a file that has it")
        names = ", ".join(dict.fromkeys(each.field.path.name for each in found))
        if self._surface.time.size and not self._height.time.size:
            names += "; no surface geopotential, so surface pressure is not moved to the terrain"
            _log.warning("%s: meteorology from %s", source.name, names)
        self.attrs = source.attrs | {"meteorology": names}

    def days(self) -> NDArray:
        return self._source.days()

    def _read_plane(self, holding: Holding, step: int, rows: NDArray, columns: NDArray) -> NDArray:
        """hPa, or metres."""
        field, what = holding.field, f"{holding.field.path}: `{holding.field.name}`"
        values = np.fmin.reduce(self._tiles.values(field, step, rows, columns), axis=1, keepdims=True).astype(float)
        if holding.quantity == "geopotential":
            values = convert_units(values, field.units or "m2 s-2", _GEOPOTENTIAL, what)
        elif field.name.lower() == "lnsp":
            values = np.exp(np.minimum(values, 99)) / 100
        else:
            values = levels.hectopascals(values, field.units, what)
        return _possible(values, _POSSIBLE[holding.quantity], field)

    def _read_profiles(self, holding: Holding, step: int, rows: NDArray, columns: NDArray) -> NDArray:
        field, given = holding.field, holding.pressure
        stored, what = self._tiles.values(field, step, rows, columns), f"{field.path}: `{field.name}`"
        kelvin = _possible(convert_units(stored, field.units, KELVIN, what), (100, 400), field)
        if isinstance(given, Field):
            stored = self._tiles.values(given, step, rows, columns)
            pressure = levels.hectopascals(stored, given.units, f"{given.path}: `{given.name}`")
        else:
            assert given is not None
            pressure = np.broadcast_to(given.a_hpa, kelvin.shape)
            if given.b.any():
                place = field.latitude_deg[rows], field.longitude_deg[columns]
                pressure = pressure + given.b * self._surface.at(field.time[step].repeat(rows.size), *place)
        return levels.on_common_levels(pressure, kelvin)

    def blocks(self, pixels: int) -> Iterator[Block]:
        missed = total = 0
        for block in self._source.blocks(pixels):
            scenes = block()
            time, latitude, longitude = (scenes[name].values for name in ("time", "latitude", "longitude"))
            located = within(latitude, -90, 90) & within(longitude, -360, 360) & ~np.isnat(time)
            place = (
                np.where(located, time, np.datetime64("NaT")),
                *(np.where(located, x, 0.0) for x in (latitude, longitude)),
            )
            needed = {
                "kelvin": self._kelvin,
                "surface": self._surface,
                "tropopause": self._tropopause,
                "height": self._height,
            }
            found = {name: series.at(*place) for name, series in needed.items() if series.time.size or name == "kelvin"}
            lacking = located & np.any([np.isnan(values[:, -1]) for values in found.values()], axis=0)
            missed, total = missed + int(lacking.sum()), total + lacking.size
            yield partial(self._apply, scenes, place, found, lacking)
        if missed:
            _log.warning(
                "%s: the meteorology misses the time or place of %d of %d pixels, which get `ancillary_assumed`",
                *(self.name, missed, total),
            )

    def _completed(self, kelvin: NDArray, time: NDArray, latitude_deg: NDArray) -> NDArray:
        """The climatology takes over above a profile's top, within about a scale height, and where there is none."""
        normals = self._normals
        onto = np.array([np.interp(_LN_COMMON, np.log(normals.met_hpa), unit) for unit in np.eye(normals.met_hpa.size)])
        usual = np.einsum("pl,lc->pc", normals.temperature_k(month_of_year(time), latitude_deg), onto)
        top = np.argmax(np.isfinite(kelvin), axis=1, keepdims=True)
        departure = np.nan_to_num(np.take_along_axis(kelvin - usual, top, 1))
        return np.where(np.isnan(kelvin), usual + departure * np.exp(-np.abs(_LN_COMMON - _LN_COMMON[top])), kelvin)

    def _surface_hpa(
        self, scenes: Labelled, place: tuple[NDArray, ...], found: dict[str, NDArray], kelvin: NDArray
    ) -> NDArray:
        """The model's, moved hydrostatically from the model's ground to the pixel's."""
        ground_m = self._terrain.height_m(*place[1:])
        if "terrain_height" in scenes:
            ground_m = np.where(within(own := scenes["terrain_height"].values, -1000, 9000), own, ground_m)
        fallback = scenes["surface_pressure"].values if "surface_pressure" in scenes else None
        model = found["surface"][:, 0]
        if "height" in found:
            above = np.searchsorted(COMMON_HPA, model) - 1
            ground_k = kelvin[np.arange(above.size), above] * (model / COMMON_HPA[above]) ** levels.LAPSE_EXPONENT
            cooling = levels.LAPSE_K_PER_KM * (ground_m - found["height"][:, 0]) / 1000
            model = model * (1 - cooling / ground_k) ** (1 / levels.LAPSE_EXPONENT)
        elif fallback is not None:  # it knows the pixel's terrain, which counts for more than the weather
            return fallback
        fallback = terrain.standard_pressure_hpa(ground_m) if fallback is None else fallback
        return np.minimum(np.where(np.isnan(model), fallback, model), LIMITS.surface_hpa[1])

    def _apply(
        self, scenes: Labelled, place: tuple[NDArray, ...], found: dict[str, NDArray], lacking: NDArray
    ) -> Labelled:
        kelvin, hpa = self._completed(found["kelvin"], *place[:2]).astype("f4"), {"units": "hPa"}
        changes: dict[str, tuple] = {
            "met_pressure": (("pixel", "met_level"), np.broadcast_to(COMMON_HPA.astype("f4"), kelvin.shape), hpa),
            "met_temperature": (("pixel", "met_level"), kelvin, {"units": "K"}),
        }
        surface = None
        if "surface" in found and "pressure_levels" not in scenes:
            surface = self._surface_hpa(scenes, place, found, kelvin)
            changes["surface_pressure"] = ("pixel",), surface, hpa
        if "tropopause" in found:
            tropopause = np.clip(found["tropopause"][:, 0], *_TROPOPAUSE_HPA)
            if surface is not None:
                tropopause = np.minimum(tropopause, _TROPOPAUSE_SHARE * surface)
            changes["tropopause_pressure"] = ("pixel",), tropopause, hpa
        stale = [str(name) for name, variable in scenes.variables.items() if "met_level" in variable.dims]
        return flagged(scenes.drop_vars(stale).assign(changes), np.where(lacking, Reason.ANCILLARY_ASSUMED, 0))


def _possible(values: NDArray, limits: tuple[float, float], field: Field) -> NDArray:
    """NaN for a stray value. If most are impossible, the units are wrong."""
    possible, given = within(values, *limits), np.isfinite(values)
    if np.count_nonzero(given & ~possible) > _STRAY_SHARE * np.count_nonzero(given):
        stated = f"its units, {field.units!r}, right" if field.units else "its `units` attribute missing"
        raise InputError(
            f"{field.path}: `{field.name}` holds impossible values; {'are' if field.units else 'is'} {stated}?"
        )
    return np.where(possible, values, np.nan)
