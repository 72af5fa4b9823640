"""One band of a Level 1b file from KNMI's processor, which makes both TROPOMI's and OMI's collection 4."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.errors import InputError
from gpuprof.core.flags import Reason
from gpuprof.core.group import Group
from gpuprof.instruments import chunks, level1b, raw
from gpuprof.instruments.instrument import SizeLimits, Sun
from gpuprof.instruments.irradiance import Irradiance
from gpuprof.physics.sun import distance_au

_COEFFICIENTS, _MAX_TERMS = "INSTRUMENT/wavelength_coefficient", 16
TABLES = "INSTRUMENT/calibrated_wavelength", "INSTRUMENT/nominal_wavelength"
_LARGEST_SIGNAL = 1e30  # fill values lie above it
# Relative variance for each int8 signal-to-noise ratio in dB, indexed by its unsigned byte. Negative ones are fills.
_VARIANCE = np.append(10 ** (-np.arange(128) / 5), np.full(128, np.nan)).astype("f4")
# The words of `flag_meanings` that stop a retrieval, and the bits that they have in a real TROPOMI file.
_FLAGS = {
    "OBSERVATIONS/ground_pixel_quality": [
        (["eclipse", "geolocation_error"], 1 | 128, Reason.LEVEL1B_FLAG),
        (["night"], 8, Reason.NIGHT),
    ],
    "OBSERVATIONS/measurement_quality": [(["skipped", "manoeuvre", "maneuver"], 1 | 32, Reason.LEVEL1B_FLAG)],
}


class Product(NamedTuple):
    kind: str  # "radiance" or "irradiance"
    described: str  # as in "not ..."
    limits: SizeLimits


_MEAN = Product("irradiance", "a mean irradiance", SizeLimits(1, 4096, 5000))


def is_tropomi(file: Group) -> bool:
    """TROPOMI's files tabulate their wavelengths, and OMI's give polynomials."""
    for band in (name for name in file.groups if name.startswith("BAND") and name.endswith("RADIANCE")):
        if file.has_variable(f"{band}/STANDARD_MODE/{_COEFFICIENTS}"):
            return False
        if any(file.has_variable(f"{band}/STANDARD_MODE/{name}") for name in TABLES):
            return True
    return str(file.attrs.get("sensor")) == "TROPOMI" and any(name.startswith("BAND") for name in file.groups)


class Band(Group):
    def __init__(self, file: Group, number: int, product: Product, signal: str | None = None) -> None:
        path, kind, name = file.path, product.kind, f"BAND{number}_{product.kind.upper()}"
        if name not in file.groups:
            raise InputError(
                f"{path}: not {product.described}: no group {name} among {', '.join(file.groups) or 'none'}"
            )
        if (modes := file.group(name).groups) and "STANDARD_MODE" not in modes:
            raise InputError(f"{path}: holds {', '.join(modes)}; zoom-mode and other special orbits are not supported")
        super().__init__(path, file.group(f"{name}/STANDARD_MODE").stored)
        self.number, self._file = number, file
        self.signal, self.noise, self.quality = (
            f"OBSERVATIONS/{n}" for n in (signal or kind, f"{kind}_noise", "spectral_channel_quality")
        )
        shape = self.variable(self.signal, (None,) * 4).shape
        self.scanlines, self.rows, self.channels = shape[1] * bool(shape[0]), shape[2], shape[3]
        product.limits.check(path, f"band {number}", (self.scanlines, self.rows, self.channels))
        self.variable(self.noise, shape)
        if self.quality in self:
            self.variable(self.quality, shape)

    def first_wavelengths_nm(self) -> NDArray:
        """(row, channel)."""
        raise NotImplementedError

    def read_spectra(self, index: Any) -> tuple[NDArray, NDArray, NDArray | None]:
        """Signal, noise and quality as stored."""
        quality = self.raw(self.quality, index) if self.quality in self else None
        return self.raw(self.signal, index), self.raw(self.noise, index), quality

    def irradiance(self) -> Irradiance:
        signal, variance = decode(*self.read_spectra((0, 0)))
        wavelength = self.first_wavelengths_nm()
        if not (np.isfinite(wavelength) & (signal > 0)).any():
            raise InputError(f"{self.path}: {self.name} holds no good irradiance")
        return Irradiance(wavelength, np.where(signal > 0, signal, np.nan), variance)

    def midnight(self) -> np.datetime64:
        """That before the orbit, which a subset of the file may keep only as a variable."""
        name = "OBSERVATIONS/time"
        if "time_reference" not in self._file.attrs and name in self and self.variable(name).size == 1:
            return np.datetime64("2010-01-01", "ms") + self.floats(name).ravel().astype("m8[s]")[0]
        return reference_time(self._file)

    def time(self) -> NDArray:
        """Of each scanline."""
        self.variable("OBSERVATIONS/delta_time", (None, self.scanlines))
        return self.midnight() + self.floats("OBSERVATIONS/delta_time", 0).astype("m8[ms]")

    def geodata(self, name: str, *more: int, scanlines: slice = slice(None)) -> NDArray:
        self.variable(f"GEODATA/{name}", (None, self.scanlines, self.rows, *more))
        return self.floats(f"GEODATA/{name}", (0, scanlines))

    def geolocation(self) -> dict[str, NDArray]:
        return level1b.geolocation(self.geodata, lambda name: f"GEODATA/{name}" in self, self.time())

    def by_pixel(self, name: str) -> NDArray:
        """Flags (scanline, row or 1)."""
        self.variable(name, (None, self.scanlines, self.rows)[: max(self.variable(name).ndim, 2)])
        return self.flags(name, 0).reshape(self.scanlines, -1)

    def reasons(self) -> NDArray:
        """`reason_flags` (scanline, row)."""
        flags = np.zeros((self.scanlines, self.rows), "i4")
        for name, tests in _FLAGS.items():
            if name in self and (found := self.by_pixel(name)).any():
                for words, default, reason in tests:
                    flags |= np.where(found & self.mask(name, words, default), reason, 0)
        return flags

    def reader(
        self, channels: NDArray, wavelength_nm: Callable[[slice], raw.Spectrum], scaling: NDArray | None = None
    ) -> Callable[[slice], Callable[[], raw.Measured]]:
        """`scaling` (scanline, row, 1) is for a signal in 16-bit integers."""
        spectra = [chunks.Spectra(self, n, channels) for n in (self.signal, self.noise, self.quality) if n in self]
        saturated = self.mask(self.quality, ["saturat"], 16)

        def measured(scanlines: slice, stored: list[Callable[..., NDArray]]) -> raw.Measured:
            quality = stored[2]() if stored[2:] else None

            def signal(own: NDArray) -> NDArray:
                values = stored[0](own)
                return values if scaling is None else np.where(values == 65535, np.nan, values * scaling[scanlines])

            def noise(own: NDArray) -> NDArray:
                return raw.spoilt(stored[1](own), None if quality is None else quality.take(own, axis=2))

            flagged = None if quality is None else level1b.mostly_saturated(quality, saturated)
            return raw.Measured(wavelength_nm(scanlines), signal, noise, flagged)

        return lambda scanlines: partial(measured, scanlines, [own.fetch(scanlines) for own in spectra])


class PolynomialBand(Band):
    """With its wavelengths as polynomials in the channel."""

    def __init__(self, file: Group, number: int, product: Product) -> None:
        super().__init__(file, number, product)
        terms, column = self.variable(_COEFFICIENTS).shape[-1:], "INSTRUMENT/wavelength_reference_column"
        if not (terms and 0 < terms[0] <= _MAX_TERMS and self.variable(column).size):
            raise InputError(
                f"{self.path}: band {number} needs 1 to {_MAX_TERMS} wavelength coefficients, and its reference column"
            )
        self._reference_column = self.floats(column, (0,) * self.variable(column).ndim)

    def coefficients(self, scanlines: slice) -> NDArray:
        """Of the wavelength polynomials, (scanline, row, order). A mean irradiance has no scanline dimension."""
        name = _COEFFICIENTS
        if self.variable(name).ndim == 3:
            self.variable(name, (None, self.rows, None))
            return np.repeat(self.floats(name, slice(1)), len(range(self.scanlines)[scanlines]), axis=0)
        self.variable(name, (None, self.scanlines, self.rows, None))
        return self.floats(name, (0, scanlines))

    def wavelength_nm(self, coefficients: NDArray, channels: NDArray) -> NDArray:
        *pixels, terms = coefficients.shape
        powers = np.vander(channels - self._reference_column, terms, increasing=True)
        with np.errstate(invalid="ignore", over="ignore"):  # one large product is much quicker than many small
            return (coefficients.reshape(-1, terms) @ powers.T).reshape(*pixels, channels.size)

    def first_wavelengths_nm(self) -> NDArray:
        return self.wavelength_nm(self.coefficients(slice(1))[0], np.arange(self.channels))


def decode(signal: NDArray, noise_db: NDArray, quality: NDArray | None) -> tuple[NDArray, NDArray]:
    """The signal, NaN where it is missing or flagged, and its relative variance."""
    good = np.abs(signal) < _LARGEST_SIGNAL
    if quality is not None:
        good &= quality == 0
    if noise_db.dtype == np.int8:
        variance = _VARIANCE.take(noise_db.view("u1"))
    else:
        variance = 10 ** (np.where((noise_db >= 0) & (noise_db < 128), noise_db, np.nan).astype("f4") / -5)
    return np.where(good, signal, np.nan).astype("f4", copy=False), variance


def reference_time(file: Group) -> np.datetime64:
    text = file.attrs.get("time_reference", None)
    with suppress(ValueError):
        if not np.isnat(time := np.datetime64(str(text).strip().removesuffix("Z"), "ms")):
            return time
    raise InputError(f"{file.path}: the attribute `time_reference` must be an ISO date, not {text!r}")


def sun_of(bands: Sequence[Band]) -> Sun:
    """Its date matters only for scaling by the distance, so a file may lack one."""
    suns = {band.number: band.irradiance() for band in bands}
    with suppress(InputError):
        return Sun(suns, time := bands[0].midnight(), distance_au(time))
    return Sun(suns, np.datetime64("NaT", "ms"), np.nan)


def read_mean(file: Group) -> Sun:
    """A monthly mean has the layout of OMI's daily files, whatever the instrument."""
    numbers = [1, *(number for number in (2, 3) if file.has_group(f"BAND{number}_IRRADIANCE"))]
    return sun_of([PolynomialBand(file, number, _MEAN) for number in numbers])
