"""Slips that run through a whole scene file, such as radians, pascals or an a priori upside down.

Each test gives, for some pixels, which speak against the slip and which for it. A file is read only until the
question is settled, in slabs that have nothing to do with the blocks in which it is then processed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import within
from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.units import units_of
from gpuprof.physics.sphere import solar_zenith_deg

Slabs = Callable[..., Iterable[list[NDArray]]]  # the named variables' standardised values, slab after slab
Test = Callable[..., tuple[NDArray, NDArray]]

_PLACE = "time", "latitude", "longitude"
_SPECTRA = "normalized_radiance", "normalized_radiance_error"
_SUN_DEG = 2.0  # how well a solar zenith angle must agree with its time and place
_END_LAYERS = 4
# The four layers above 1 hPa hold 2 DU, and the lowest four hold more than 5 even in the cleanest air.
_TOP_DU = {"ozone": 4.0, "ozone_apriori": 4.0, "ozone_apriori_error": 1.5}


class _Scale(NamedTuple):
    """The range in which another unit would put each pixel's largest value."""

    unit: str
    low: float
    high: float
    possible: bool = False  # in our units too, so that a `units` attribute settles it


_PASCALS, _KILOPASCALS = _Scale("Pa", 10_001, 120_000), _Scale("kPa", 45, 110, True)
_COLUMNS = _Scale("mol m-2", 0.005, 0.05, True), _Scale("molecules cm-2", 1e16, 1e20), _Scale("ppb", 2e3, 2e4)
# For each variable, the range of sound values and what others suggest.
_SCALES: dict[str, tuple[tuple[float, float], tuple[_Scale, ...]]] = {
    "surface_pressure": ((110, 1200), (_PASCALS, _KILOPASCALS, _Scale("atm or bar", 0.45, 1.1))),
    "pressure_levels": ((110, 1200), (_PASCALS, _KILOPASCALS)),
    "met_pressure": ((110, 1200), (_PASCALS, _KILOPASCALS, _Scale("atm, bar or sigma", 0.45, 1.1))),
    "tropopause_pressure": ((45, 800), (_Scale("Pa", 5000, 80_000), _Scale("kPa or km", 5, 45, True))),
    "cloud_pressure": ((110, 1200), (_PASCALS, _Scale("kPa or km", 1.01, 110, True))),
    "so2_pressure": ((20, 1200), (_Scale("Pa", 2000, 120_000),)),
    "met_temperature": ((100, 400), (_Scale("degrees Celsius", -100, 70),)),
    "wavelength": ((200, 1000), (_Scale("um", 0.2, 1), _Scale("m", 2e-7, 1e-6), _Scale("angstroms", 2000, 9000))),
    "slit_width": ((0.01, 10), (_Scale("um", 1e-5, 5e-3), _Scale("m", 1e-11, 5e-9))),
    "surface_albedo": ((1e-9, 1.3), (_Scale("percent", 1.3, 100),)),
    "cloud_fraction": ((1e-9, 1.1), (_Scale("percent", 1.1, 100),)),
    "ozone_apriori": ((2, 1000), (*_COLUMNS, _Scale("mol mol-1 or kg m-2", 1e-6, 0.005, True))),
    "ozone": ((2, 1000), _COLUMNS),
    "ozone_apriori_error": ((0.1, 1000), (_Scale("molecules cm-2", 1e14, 1e20),)),
}


def prevails(slabs: Iterable[list[NDArray]], test: Test, outvote: bool = False, least: int = 1) -> bool:
    """Whether `least` pixels, or all, speak for something, and none against; with `outvote`, fewer against."""
    against = favour = seen = 0
    for slab in slabs:
        with np.errstate(all="ignore"):
            no, yes = test(*slab)
        against, favour = against + int(no.sum()), favour + int((yes & ~no).sum())
        seen += no.size
        if against and against >= favour * outvote:
            return False
    return favour >= max(min(least, seen), 1)


def refuse_slips(variables: Mapping[str, xr.Variable], slabs: Slabs, source: str) -> None:
    for name, cause in _slips(variables, slabs):
        raise InputError(f"{source}: `{name}` {cause}")


def _slips(variables: Mapping[str, xr.Variable], slabs: Slabs) -> Iterator[tuple[str, str]]:
    def seems(name: str, unit: str) -> tuple[str, str]:
        if stated := units_of(variables[name]):  # arithmetic in xarray keeps the old attribute
            return name, f"seems to be in {unit}, though its `units` say {stated!r}; correct one or the other"
        return name, f"seems to be in {unit}; say what it is in with a `units` attribute"

    if variables["time"].dtype.kind in "OSTU" and prevails(slabs("time"), lambda t: (~np.isnat(t), np.isnat(t))):
        yield "time", "holds no date from 1717 to 2222 in a known form, such as 2007-04-15T12:20:00Z"
    yield from (seems(name, "radians") for name in _in_radians(variables, slabs))
    yield from _against_the_sun(slabs)
    if variables.keys() >= set(_SPECTRA):
        radiance, error = (units_of(variables[name]).lower() for name in _SPECTRA)
        if error in ("", "1") and prevails(slabs(*_SPECTRA), _not_absolute(pure=error == "1" != radiance)):
            yield _SPECTRA[1], "seems to be relative, or a signal-to-noise ratio; give it in sr-1, or with `units` of %"
    for name, (sound, scales) in _SCALES.items():
        if name not in variables:
            continue
        scales = tuple(scale for scale in scales if not (scale.possible and units_of(variables[name])))
        # A small percentage looks like a fraction, so there the majority decides. A lone value is a bad pixel.
        if prevails(slabs(name), _in_other_units(sound, scales), outvote=scales[0].unit == "percent", least=2):
            yield from (seems(name, s.unit) for s in scales if prevails(slabs(name), _in_other_units((0, -1), [s])))
    for name in _TOP_DU:
        names = name, *{"pressure_levels"} & variables.keys()
        if name in variables and prevails(slabs(*names), _upside_down(name)):
            yield (
                name,
                "has far too much in its first layers: it is upside down, or not in DU. Give the top layer first",
            )


def _in_other_units(sound: tuple[float, float], scales: Iterable[_Scale]) -> Test:
    def test(values: NDArray) -> tuple[NDArray, NDArray]:
        largest = np.fmax.reduce(values.reshape(len(values), -1), axis=1)
        return within(largest, *sound), np.any([within(largest, scale.low, scale.high) for scale in scales], axis=0)

    return test


def _not_absolute(pure: bool) -> Test:
    """A real error may pass the radiance in the darkest channels, so that counts only if it is labelled `pure`."""

    def test(radiance: NDArray, error: NDArray) -> tuple[NDArray, NDArray]:
        known = np.isfinite(radiance + error) & (radiance > 0)
        over = (known & (error > (radiance if pure else 1))).sum(axis=1) / known.sum(axis=1)
        return over <= (share := 0.05 if pure else 0.9), over > share

    return test


def _upside_down(name: str) -> Test:
    def test(du: NDArray, levels_hpa: NDArray | None = None) -> tuple[NDArray, NDArray]:
        top, bottom = du[:, :_END_LAYERS].sum(axis=1), du[:, -_END_LAYERS:].sum(axis=1)
        wrong = (top > _TOP_DU[name]) & (top > 1.5 * bottom) & (bottom >= 0)
        if levels_hpa is not None:  # on layers of the user's own, the first may be deep
            wrong = wrong & ~(levels_hpa[:, _END_LAYERS] > 1.5)
        return ~wrong & (top > 0), wrong

    return test


def _could_be_radians(angle: NDArray, most: float) -> NDArray:
    """A whole number was typed in degrees."""
    return (np.abs(angle) <= most) & (angle != np.round(angle))


def _sun_in_radians(zenith: NDArray, *place: NDArray) -> tuple[NDArray, NDArray]:
    """Where the time and place bear out degrees, and where radians."""
    degrees = within(zenith, np.pi, 180)
    if not _could_be_radians(zenith, np.pi).any():
        return degrees, np.zeros_like(degrees)
    true = solar_zenith_deg(*place)
    miss, miss_as_radians = np.abs(zenith - true), np.abs(np.degrees(zenith) - true)
    overhead = true < 2 * _SUN_DEG  # where the two readings cannot be told apart
    radians = _could_be_radians(zenith, np.pi) & (miss_as_radians < _SUN_DEG) & ~overhead
    return degrees | (miss < _SUN_DEG) & (miss < miss_as_radians), radians


def _place_in_radians(zenith: NDArray, time: NDArray, north: NDArray, east: NDArray) -> tuple[NDArray, NDArray]:
    small = _could_be_radians(north, np.pi / 2) & _could_be_radians(east, 2 * np.pi)
    radians = small & _agree(zenith, time, np.degrees(north), np.degrees(east)) & ~_agree(zenith, time, north, east)
    return np.isfinite(zenith + north + east) & ~radians, radians


def _in_radians(variables: Mapping[str, xr.Variable], slabs: Slabs) -> Iterator[str]:
    def small(name: str, most: float, *place: str, distinct: int = 2) -> bool:
        """One small angle proves little, however many pixels share it."""
        seen: set[float] = set()

        def test(angle: NDArray, *place: NDArray) -> tuple[NDArray, NDArray]:
            seen.update(angle[(suspect := _could_be_radians(angle, most))][:100].tolist())
            return _sun_in_radians(angle, *place)[0] if place else within(np.abs(angle), most + 1e-3, 360), suspect

        return prevails(slabs(name, *place), test) and len(seen) >= distinct

    name = "solar_zenith_angle"
    most, distinct = (np.pi / 2, 2) if units_of(variables[name]) else (np.pi, 1)
    if small(name, most, *_PLACE, distinct=distinct) or prevails(slabs(name, *_PLACE), _sun_in_radians):
        yield name
    if prevails(slabs(name, *_PLACE), _place_in_radians, outvote=True):
        yield "latitude"
    both = {"viewing_zenith_angle": np.pi / 2, "relative_azimuth_angle": 2 * np.pi}
    together = all(small(name, most, distinct=1 + bool(units_of(variables[name]))) for name, most in both.items())
    yield from (
        name for name, most in both.items() if together or (not units_of(variables[name]) and small(name, most))
    )


def _first_located(slabs: Slabs) -> list[NDArray]:
    """The solar zenith angles, times and places of the first pixels that have them."""
    for slab in slabs("solar_zenith_angle", *_PLACE):
        if (located := np.all([np.isfinite(values) for values in slab], axis=0)).any():
            break
    return [values[located] for values in slab]


def _agree(zenith: NDArray, *place: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        return np.abs(zenith - solar_zenith_deg(*place)) < _SUN_DEG


def _against_the_sun(slabs: Slabs) -> Iterator[tuple[str, str]]:
    """Made-up angles need not fit their times and places. Varied ones that fit them when misread are no chance."""
    zenith, time, north, east = _first_located(slabs)
    varied = np.unique(np.round(np.clip(zenith, 0, 180) / (2 * _SUN_DEG))).size >= 3
    readings = {
        ("solar_zenith_angle", "seems to be the sun's elevation"): (90 - zenith, time, north, east),
        ("latitude", "and `longitude` seem to be swapped"): (zenith, time, east, north),
        ("longitude", "seems to count westwards; give it `units` of degrees_west"): (zenith, time, north, -east),
    }
    if varied and _agree(zenith, time, north, east).mean() <= 0.5:
        yield from (slip for slip, reading in readings.items() if _agree(*reading).mean() > 0.9)


def follows_the_sun(slabs: Slabs) -> bool:
    """Whether the solar zenith angles are those of their times and places, as made-up ones need not be."""
    zenith, *place = _first_located(slabs)
    in_degrees = np.degrees(np.clip(zenith, 0, 180))
    return bool(2 * np.sum(_agree(zenith, *place) | _agree(in_degrees, *place)) > zenith.size)


def blank_slips(scenes: xr.Dataset, follows_sun: bool) -> xr.Dataset:
    """Where only some pixels have slipped, as after joining two files, NaN makes the products flag them."""
    levels = [scenes["pressure_levels"].values] if "pressure_levels" in scenes else []
    sun = [scenes[name].values for name in ("solar_zenith_angle", *_PLACE)]
    with np.errstate(all="ignore"):
        wrong = {name: _upside_down(name)(scenes[name].values, *levels)[1] for name in _TOP_DU if name in scenes}
        wrong["solar_zenith_angle"] = _sun_in_radians(*sun)[1] & follows_sun
    blanked = {
        name: scenes.variables[name].where(xr.Variable("pixel", ~bad)) for name, bad in wrong.items() if bad.any()
    }
    return scenes.assign(blanked) if blanked else scenes


def azimuth_runs_through_nadir(zenith: NDArray, azimuth: NDArray) -> tuple[NDArray, NDArray]:
    """Of the places where a signed viewing angle sweeps through nadir, those where the azimuth turns round and those
    where it does not. If it does not, it is the azimuth of the scan's plane, and the sign gives the direction.
    """
    zenith, cosine = (values[zenith != 0] for values in (zenith, np.cos(np.radians(azimuth))))
    step = np.sign(np.diff(zenith))
    sweeps = (zenith[1:-2] * zenith[2:-1] < 0) & (step[:-2] == step[1:-1]) & (step[1:-1] == step[2:])
    before, after = cosine[1:-2], cosine[2:-1]
    return sweeps & (before * after < 0), sweeps & (before * after > 0.03) & (np.abs(before - after) < 0.1)
