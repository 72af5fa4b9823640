"""From a reader's bands of radiances to scenes: the irradiance, the slits, and one band's rows onto another's."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import Ranges, in_ranges, weighted_mean
from gpuprof.core.errors import InputError
from gpuprof.core.files import PathLike, expect
from gpuprof.core.flags import Reason
from gpuprof.core.group import Group
from gpuprof.core.labelled import Bundle, Labelled, as_dataset
from gpuprof.core.settings import Settings
from gpuprof.forward.measurement import RawScenes
from gpuprof.instruments import coadding, slit
from gpuprof.instruments import scenes as scene_format
from gpuprof.instruments.calibration import catalogue
from gpuprof.instruments.instrument import Sun
from gpuprof.instruments.irradiance import Irradiance, Normaliser, fit_slits, held_shape, read_slits
from gpuprof.instruments.raw import Layout, Measured, Part
from gpuprof.instruments.source import Block, Companions
from gpuprof.physics import sun as solar_geometry

_log = logging.getLogger(__name__)
_SCALINGS = {
    "none": "none: radiance and irradiance are taken to be at 1 au already",
    "radiance": "the radiance is scaled to 1 au",
    "both": "radiance and irradiance are each scaled to 1 au",
}
_WITNESS_ROWS = 16  # whose irradiances say which way a stated asymmetry points
_RAW_SAMPLES = 1000  # of a pixel, beyond which a raw block takes fewer pixels
_MOST_SAMPLES = 1 << 22  # of a band in a block, unless one scanline of the product has more


class Band(NamedTuple):
    """What a reader hands over."""

    number: int  # from 1, as in the irradiance
    path: Path
    ranges_nm: Ranges  # that are wanted of it
    typical_nm: NDArray  # (row, channel)
    reader: Callable[[NDArray], Callable[[slice], Callable[[], Measured]]]  # of channels; reading; decoding
    flags: NDArray  # (scanline, row)
    sources: coadding.RowWeights | None = None  # unless its rows are the product's
    essential: bool = True  # or else a pixel in which it is saturated only loses those channels
    in_decibels: bool = False  # its noise is the signal over the error, or else the error


class _Prepared(NamedTuple):
    band: Band
    normaliser: Normaliser
    slits: NDArray  # (pixel, 4): width, shape, shift and asymmetry


def mostly_saturated(quality: NDArray, bits: int) -> NDArray:
    """(scanline, row). A fill value has every bit, and means nothing of the kind."""
    if quality.dtype.kind not in "iu":  # as xarray rewrites flags that have a fill value
        quality = np.where(np.abs(quality) < 1 << 16, quality, 0).astype("i4")
    if not np.bitwise_or.reduce(quality, axis=None) & bits:
        return np.zeros(quality.shape[:2], bool)
    saturated = (quality & bits != 0) & (quality != np.iinfo(quality.dtype).max)
    return 2 * np.count_nonzero(saturated, axis=2) > quality.shape[2]


def geolocation(read: Callable[..., NDArray], has: Callable[[str], bool], time: NDArray) -> dict[str, NDArray]:
    """From the variables' usual names; `read` also takes the length of any third axis."""
    values = {name: read(name) for name in ("latitude", "longitude", "solar_zenith_angle", "viewing_zenith_angle")}
    values["relative_azimuth_angle"] = solar_geometry.relative_azimuth_deg(
        read("solar_azimuth_angle"), read("viewing_azimuth_angle")
    )
    if has("latitude_bounds") and has("longitude_bounds"):
        values |= {name: read(name, 4) for name in ("latitude_bounds", "longitude_bounds")}
    located = {name: array.astype("f4") for name, array in values.items()}
    return located | {"time": np.broadcast_to(time[:, None], values["latitude"].shape)}


def _stated_slits(number: int, sun: Irradiance, stated: NDArray, settings: Settings) -> NDArray:
    """The means over the fitting windows. Rows that state no sound slit have theirs fitted."""
    sound = np.all((stated[..., :2] >= slit.LOWEST[:2]) & (stated[..., :2] <= slit.HIGHEST[:2]), axis=2)
    means = weighted_mean(stated, (sound & in_ranges(sun.wavelength_nm, settings.fit.windows_nm))[..., None], 1)
    slits, lacking = np.insert(np.nan_to_num(means).astype(float), 2, 0, axis=1), np.isnan(means[:, 0])
    slits[lacking] = np.nan, np.nan, np.nan, 0
    if (lacking := lacking & np.isfinite(sun.signal + sun.wavelength_nm).any(axis=1)).any():
        _log.info("%d rows state no slit function, so theirs are fitted", lacking.sum())
        slits[lacking, :3] = fit_slits(number, Irradiance(*(part[lacking] for part in sun)), settings)[:, :3]
    # Public codes disagree on the sign of the offset. A symmetric fit is drawn to the wider side.
    skewed = np.flatnonzero(slits[:, 3] * np.isfinite(sun.signal).any(axis=1))
    if (rows := skewed[:: skewed.size // _WITNESS_ROWS + 1]).size:
        shifts = fit_slits(number, Irradiance(*(part[rows] for part in sun)), settings)[:, 2]
        if np.nansum(shifts * slits[rows, 3]) < 0:
            _log.info("the irradiance's lines show that its asymmetry is for the channel less the wavelength")
            slits[:, 3] *= -1
    return slits


class Level1b:
    """A source. `pixels` holds the scene variables (scanline, row, ...) that are not spectra.

    A reader makes it, asks `sun` which bands have an irradiance, and then gives its own to `take`.
    """

    level1b = True
    raw = False  # whether its blocks leave the normalising to the kernels; see `forward.measurement`
    calibration: Mapping[str, Path] | None

    def __init__(
        self,
        instrument: str,
        file: Group,
        pixels: dict[str, NDArray],
        companions: Companions,
        settings: Settings,
        sun: Callable[[PathLike, str], Sun] | Sun,
    ) -> None:
        """`sun` reads an instrument's irradiance file, unless the radiances bring their own."""
        self.name, self._pixels, self._settings = str(file.path), pixels, settings
        scanlines, rows = pixels["time"].shape
        self.shape = {"scanline": -(-scanlines // settings.level1b.coadd_scanlines), "ground_pixel": rows}
        if not (days := self.days()).size:
            raise InputError(f"{self.name}: no scanline has a time")
        self._files: dict[str, Path] = {}
        if isinstance(sun, Sun):
            self.calibration, self._sun_path, self.sun = None, Path(self.name), sun
        else:
            self.calibration = self._files = catalogue.choose(settings, days[0])
            self._sun_path = self._choose_irradiance(companions.irradiance, days[0])
            expect(self._files.values())
            self.sun, companions = sun(self._sun_path, instrument), companions._replace(irradiance=self._sun_path)
        self._bands: list[_Prepared] = []
        scaling = _SCALINGS[settings.level1b.earth_sun_scaling]
        _log.info("Earth-Sun distance scaling: %s", scaling)
        self.attrs: dict[str, Any] = {"input": Path(self.name).name, "instrument": instrument}
        given = companions._asdict()
        self.attrs |= {"earth_sun_scaling": scaling} | {role: Path(path).name for role, path in given.items() if path}
        self.attrs |= {"input_source": str(file.attrs["source"])} if "source" in file.attrs else {}

    def _choose_irradiance(self, given: PathLike | None, day: np.datetime64) -> Path:
        if given is not None:
            self._files.pop("irradiance", None)
        if (irradiance := given or self._files.get("irradiance")) is None:
            raise InputError(
                f"{self.name}: Level 1b radiances need an irradiance file (--irradiance), "
                f"or {catalogue.file_name('irradiance', day.astype('M8[M]'))} in the calibration folder"
            )
        return Path(irradiance)

    def days(self) -> NDArray:
        time = self._pixels["time"][:, 0]
        return np.unique(time[~np.isnat(time)].astype("M8[D]"))

    def take(self, bands: Sequence[Band], distance_au: float) -> None:
        """`distance_au` is the sun's, when the radiances were measured."""
        scaling = self._settings.level1b.earth_sun_scaling
        scale = {"none": 1.0, "radiance": distance_au, "both": distance_au / self.sun.distance_au}[scaling] ** 2
        if np.isnan(scale):
            raise InputError(f"{self._sun_path}: it has no date (`time_reference`) from which to scale it to 1 au")
        self._bands = [self._prepare(band, scale) for band in bands]
        if not any(own.normaliser.channels.size for own in self._bands):
            seen = np.concatenate([band.typical_nm.ravel() for band in bands])
            span = f"{np.nanmin(seen):.0f}-{np.nanmax(seen):.0f} nm"
            raise InputError(f"{self.name}: it spans {span}, and has none of the wavelengths to retrieve from")
        # The irradiance's wavelength error is the radiance's too.
        parts = [
            Part(own, band.in_decibels, band.sources, np.nan_to_num(slits[:, 2])) for band, own, slits in self._bands
        ]
        self._layout, grids = Layout(parts), []
        for (band, normaliser, _), part in zip(self._bands, parts):
            grid = band.typical_nm[None][..., normaliser.channels]
            grids.append(
                (grid if band.sources is None else coadding.weighted_rows(grid, band.sources)) + np.c_[part.shift_nm]
            )
        self._typical_nm = np.concatenate(grids, axis=2, dtype="f4")

    def _prepare(self, band: Band, scale: float) -> _Prepared:
        if not np.isfinite(band.typical_nm).any():
            raise InputError(f"{band.path}: band {band.number} has no wavelengths")
        if (sun := self.sun.bands.get(band.number)) is None:
            raise InputError(f"{self._sun_path}: it has no band {band.number}, which {band.path} needs")
        if len(sun.signal) != len(band.typical_nm):
            raise InputError(
                f"{self._sun_path}: band {band.number} has {len(sun.signal)} rows, "
                f"and {band.path} has {len(band.typical_nm)}"
            )
        slits = self._slits(band.number, sun)
        solar_file = self._settings.data.solar_spectrum
        normaliser = Normaliser.build(sun, slits, band.typical_nm, band.ranges_nm, scale, solar_file)
        if band.sources is not None:
            band = band._replace(sources=_without(band.sources, np.isnan(slits[:, 0])))
            slits = coadding.weighted_rows(slits[None], band.sources or ())[0]
        return _Prepared(band, normaliser, slits)

    def _slits(self, number: int, sun: Irradiance) -> NDArray:
        """Width, shape, shift and asymmetry (row, 4)."""
        stated = None if held_shape(self._settings) else self.sun.slits.get(number)
        if "slit" in self._files:
            slits, origin = read_slits(self._files["slit"], number, len(sun.signal)), "from the calibration folder"
        elif stated is not None:
            slits, origin = _stated_slits(number, sun, stated, self._settings), "as the irradiance file states"
        else:
            slits, origin = fit_slits(number, sun, self._settings)[:, :3], "fitted to the irradiance"
        if np.isnan(slits[:, 0]).all():
            raise InputError(f"{self._sun_path}: no slit function fits band {number}; is this a solar spectrum?")
        self.attrs["slit_functions"] = origin
        return np.pad(slits, ((0, 0), (0, 4 - slits.shape[1])))

    def typical_scenes(self) -> Bundle:
        """One scanline's wavelengths and slits, for which no spectra are read."""
        return self._scenes({"wavelength": self._typical_nm})

    def blocks(self, pixels: int) -> Iterator[Block]:
        together, scanlines = self._settings.level1b.coadd_scanlines, len(self._pixels["time"])
        samples = max(own.normaliser.channels.size * len(own.band.typical_nm) for own in self._bands)
        step = together * max(pixels // self.shape["ground_pixel"], 1)
        part = together * max(_MOST_SAMPLES // (samples * together), 1)
        if self.raw:
            step = part = max(step * _RAW_SAMPLES // max(self._layout.samples, _RAW_SAMPLES), 1)
        readers = [own.band.reader(own.normaliser.channels) for own in self._bands]
        for start in range(0, scanlines, step):
            parts = [slice(first, min(first + part, start + step)) for first in range(start, start + step, part)]
            parts = [lines for lines in parts if lines.start < scanlines]
            yield partial(self._decode, [(lines, [read(lines) for read in readers]) for lines in parts])

    def _located(self, scanlines: slice, bands: Sequence[Measured]) -> dict[str, NDArray]:
        """The scene variables (scanline, pixel, ...) that are not spectra."""
        values, flags = {name: array[scanlines] for name, array in self._pixels.items()}, []
        for (band, _, _), rows, measured in zip(self._bands, self._layout.rows, bands):
            own = band.flags[scanlines]
            if measured.saturated is not None and band.essential:
                own = own | np.where(measured.saturated, Reason.SATURATED, 0)
            has_rows = True if band.sources is None else np.array([listed.size > 0 for listed, _ in band.sources])
            flags.append(np.bitwise_or.reduce(own[:, rows], axis=2) * has_rows)
        return values | {"reason_flags": np.bitwise_or.reduce(flags).astype("i4")}

    def _decode(self, parts: list[tuple[slice, list[Callable[[], Measured]]]]) -> Labelled:
        swaths = []
        for scanlines, stored in parts:
            bands = [decode() for decode in stored]
            values = self._located(scanlines, bands)
            if self.raw:
                scenes = self._scenes(values | {"wavelength": self._typical_nm.repeat(len(values["time"]), 0)})
                return RawScenes(scenes.variables, pack=partial(self._layout.pack, bands))
            swaths.append(
                coadding.along_track(values | self._layout.normalised(bands), self._settings.level1b.coadd_scanlines)
            )
        return as_dataset(self._scenes({n: np.concatenate([swath[n] for swath in swaths]) for n in swaths[0]}))

    def _scenes(self, values: dict[str, NDArray]) -> Bundle:
        shape, numbers = values["wavelength"].shape[:2], [own.band.number - 1 for own in self._bands]
        slits = np.full((shape[1], max(numbers) + 1, 4), np.nan)  # a band keeps its index when others are left out
        slits[:, numbers] = np.stack([own.slits for own in self._bands], axis=1)
        for name, column in {"slit_width": 0, "slit_shape": 1, "slit_asymmetry": 3}.items():
            values[name] = np.broadcast_to(slits[..., column], (shape[0], *slits.shape[:2]))
        values["row"] = np.indices(shape)[1]
        return scene_format.bundled(values, np.repeat(numbers, [own.normaliser.channels.size for own in self._bands]))


def _without(sources: coadding.RowWeights, dead: NDArray) -> coadding.RowWeights:
    """A row without an irradiance costs its pixel nothing, as long as most of the others have one."""
    kept = [(rows[~dead[rows]], weights[~dead[rows]]) for rows, weights in sources]
    return [(rows, w / w.sum()) if w.sum() > 0.5 else (rows[:0], w[:0]) for rows, w in kept]
