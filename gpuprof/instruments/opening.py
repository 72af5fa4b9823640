"""Opening whatever the user gives, as a source of calibrated scenes."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np

from gpuprof.core.arrays import Ranges
from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.files import PathLike, expect
from gpuprof.core.group import Group, open_group
from gpuprof.core.settings import Settings, with_defaults
from gpuprof.forward import coverage
from gpuprof.instruments import coadding, named_settings, registry
from gpuprof.instruments.calibration import catalogue, corrections
from gpuprof.instruments.instrument import MEASUREMENT
from gpuprof.instruments.level1b import Level1b
from gpuprof.instruments.scene_file import SceneSource, is_zarr, open_scenes
from gpuprof.instruments.source import Companions, Source

Input: TypeAlias = "xr.Dataset | PathLike"
_SAMPLE_PIXELS = 256
_log = logging.getLogger(__name__)


@contextmanager
def open_source(
    given: Input,
    companions: Companions,
    settings: Settings,
    ranges_nm: Callable[[Settings], Ranges] | None,
    raw: bool = False,
) -> Iterator[tuple[Source, Settings]]:
    """The source, and `settings` with its instrument's defaults, suited to its bands. The caller holds NETCDF_LOCK.

    A reader may leave out all but `ranges_nm`. Without those, no measured spectra are wanted, only scenes.
    With `raw`, Level 1b that is not co-added comes as it is stored, for the kernels to normalise.
    """
    with _opened(given, companions, named_settings.apply(settings), ranges_nm) as (source, settings):
        if settings.instrument:
            source.attrs.setdefault("instrument", settings.instrument)
        bands = _bands(source)
        if isinstance(source, Level1b):
            source.raw = raw and settings.level1b.coadd_scanlines == settings.level1b.coadd_rows == 1
        if ranges_nm:
            source, settings = _calibrated(source, settings), coverage.for_retrieval(settings, bands, source.name)
            source = coadding.across_track(source, settings.level1b.coadd_rows)
        else:
            if beyond := coverage.beyond_table(bands):
                _log.warning("%s: %s", source.name, beyond)
                source.attrs["not_simulated"] = beyond
            settings = coverage.for_slits(settings, bands.values())
        if settings.ancillary.met:
            from gpuprof.instruments.weather.source import WithWeather  # most runs start sooner without it

            source = WithWeather(source, settings)
        yield source, settings


def _bands(source: Source) -> dict[int, coverage.Band]:
    """Each band as the first pixels that have it show it, whatever blocks the run itself will take.

    A source whose first block is dear can offer `typical_scenes`, which need only wavelengths, bands and slit widths.
    """
    if typical := getattr(source, "typical_scenes", None):
        return coverage.describe(typical())
    found: dict[int, coverage.Band] = {}
    for block in source.blocks(_SAMPLE_PIXELS):
        scenes = block()
        found = coverage.describe(scenes) | found
        if found.keys() >= set(scenes["channel_band"].values.tolist()):
            break
    return found


@contextmanager
def _opened(
    given: Input, companions: Companions, settings: Settings, ranges_nm: Callable[[Settings], Ranges] | None
) -> Iterator[tuple[Source, Settings]]:
    needs = ["normalized_radiance"] if ranges_nm else []
    if not isinstance(given, str | os.PathLike):
        if ranges_nm and settings.level1b.coadd_rows > 1:
            raise InputError("only Level 1b files can be co-added, not scenes")
        if any(companions):
            raise InputError("irradiance and ancillary files go with a Level 1b file, not with scenes")
        yield SceneSource(given, "scenes", needs), settings
        return
    if not is_zarr(given):
        expect([given, *companions])
        with open_group(given) as file:
            for instrument in registry.INSTRUMENTS.values():
                if ranges_nm and instrument.recognises(file):
                    if settings.instrument not in (None, instrument.name):
                        raise InputError(f"{given}: these are {instrument.radiances}, not of {settings.instrument}")
                    settings = with_defaults(settings, instrument.settings, f"settings for {instrument.name}")
                    source = instrument.open(file, companions, settings, ranges_nm(settings))
                    source.attrs.setdefault("instrument", instrument.name)
                    yield source, settings
                    return
            if file.has_group("product") or (file.groups and "wavelength" not in file):
                wanted = f"a scene file or {registry.radiances()}" if ranges_nm else "a scene file"
                raise InputError(f"{given}: {_describe(file)}, not {wanted}")
    if ranges_nm and (any(companions) or settings.level1b.coadd_scanlines * settings.level1b.coadd_rows > 1):
        raise InputError(f"{given}: a scene file takes no irradiance, ancillary files or co-adding")
    with open_scenes(given, needs) as source:
        yield source, settings


def _calibrated(source: Source, settings: Settings) -> Source:
    """With the corrections of its date applied."""
    if settings.calibration.folder is None and settings.calibration.row_mask is None:
        return source
    if files := _files_by_date(source, settings) if source.calibration is None else source.calibration:
        return corrections.Corrected(source, files)
    if settings.calibration.folder is not None and not settings.calibration.skip:
        _log.warning("%s: no file in %s applies to it", source.name, settings.calibration.folder)
    return source


def _files_by_date(source: Source, settings: Settings) -> Mapping[str, Path]:
    """For spectra that bring their own irradiance and slit."""
    days = source.days()
    if days.size > 1 and days[-1] - days[0] == np.timedelta64(1, "D"):  # an orbit that crosses midnight
        days = days[:1]
    choices = [
        {kind: path for kind, path in catalogue.choose(settings, day).items() if kind not in ("irradiance", "slit")}
        for day in days
    ]
    for day, choice in zip(days, choices):
        if choice != choices[0]:
            raise InputError(f"{source.name}: {days[0]} and {day} take different calibration files; split the scenes")
    return choices[0] if choices else {}


def _describe(file: Group) -> str:
    for kind in registry.kinds():
        if kind.holds(file) and kind.role in ("irradiance", MEASUREMENT):
            return "this is an irradiance file" if kind.role == "irradiance" else "these are Level 1b radiances"
    if any(map(file.has_group, ("product", "HDFEOS", "ScienceData"))):
        return "this is a Level 2 or 3 product"
    return f"it has the groups {', '.join(sorted(file.groups))}"
