"""The ultraviolet band of a TEMPO Level 1 file: what radiance (RAD) and irradiance (IRR) files have in common."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import within
from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.group import Group
from gpuprof.core.times import as_datetime
from gpuprof.core.units import NANOMETRES, convert_units
from gpuprof.instruments import chunks, level1b, raw
from gpuprof.instruments.instrument import SizeLimits, Sun
from gpuprof.instruments.irradiance import Irradiance
from gpuprof.physics import sun as solar_geometry

GROUP = "band_290_490_nm"
SIZE_LIMITS = SizeLimits(1500, 2048, 2056)  # a whole scan has about 1,200 mirror steps
_SERIES, _NOMINAL, _QUALITY, _MAX_TERMS = "wavecal_params", "nominal_wavelength", "pixel_quality_flag", 16
_SLIT = "sf_hw1e", "sf_shape", "sf_asym"
_LARGEST_SIGNAL = 1e29  # fill values lie beyond it, on either side
_SOLAR_CHANNELS = 514  # the shortest, which reach 393 nm, beyond the reference sun
_AU_M = 1.495978707e11
_log = logging.getLogger(__name__)


def holds(kind: str, file: Group) -> bool:
    return any(file.has_variable(f"{name}/{kind}") for name in file.groups if name.startswith("band_"))


class Band(Group):
    """`kind` is "radiance" or "irradiance"."""

    def __init__(self, file: Group, kind: str) -> None:
        path, self._file, self._kind = file.path, file, kind
        if not holds(kind, file):
            product = {"radiance": "RAD", "irradiance": "IRR"}[kind]
            held = "radiances" if holds("radiance", file) else f"the groups {', '.join(file.groups) or 'none'}"
            raise InputError(f"{path}: not a TEMPO {kind} file ({product}): it holds {held}")
        if not file.has_group(GROUP):
            raise InputError(f"{path}: holds {', '.join(file.groups)}; ozone needs the ultraviolet band, {GROUP}")
        super().__init__(path, file.group(GROUP).stored)
        self.size = self.steps, self.rows, self.channels = self.variable(kind, (None,) * 3).shape
        SIZE_LIMITS.check(path, f"`{kind}`", self.size)
        self._names = [kind]
        for name in f"{kind}_error", _QUALITY:
            if name in self and self._is_usable(name):
                self._names.append(name)
        self._series: NDArray | None = None
        if _SERIES in self:
            self._series, self._basis = self._read_series()
        self._nominal_nm = self._read_nominal() if _NOMINAL in self else None
        self._tabulated = self._series is None and self._nominal_nm is None
        if self._tabulated:
            self.variable("wavelength" if "wavelength" in self else _NOMINAL, self.size)
        elif self._series is None:
            _log.info("%s: it has no `%s`, so the nominal wavelengths are taken", path, _SERIES)
        # The series is a correction to the nominal grid in RAD files, and the grid itself in IRR files.
        self._corrects = self._series is not None and not np.any(np.abs(self._series[..., 0]) > 100)
        if self._corrects and self._nominal_nm is None:
            self.variable(_NOMINAL)

    def _is_usable(self, name: str) -> bool:
        variable = self.variable(name, self.size)
        if name == _QUALITY or variable.dtype.kind == "f" or variable.has_scaling:
            return True
        _log.warning("%s: `%s` is packed as before the launch, so the noise floors stand in", self.path, name)
        return False

    def _read_series(self) -> tuple[NDArray, NDArray]:
        """Chebyshev coefficients (step, row, order), and the polynomials (channel, order)."""
        variable = self.variable(_SERIES, (self.steps, self.rows, None))
        terms = int(np.fmin.reduce([*variable.numbers("num_coefficients"), variable.shape[2]]).clip(0))
        if not 0 < terms <= _MAX_TERMS:
            raise InputError(f"{self.path}: `{_SERIES}` must have 1 to {_MAX_TERMS} coefficients, not {terms}")
        # The series runs from -1 to 1 over the channels that were fitted, by default all.
        first = (*variable.numbers("start_spectral_channel"), 0)[0]
        count = (*variable.numbers("num_spectral_channels"), self.channels)[0]
        basis = np.polynomial.chebyshev.chebvander(
            2 * (np.arange(self.channels) - first) / max(count - 1, 1) - 1, terms - 1
        )
        return self.physical(_SERIES, np.s_[:, :, :terms]), basis

    def _read_nominal(self) -> NDArray:
        self.variable(_NOMINAL, (self.rows, self.channels)[-max(self.variable(_NOMINAL).ndim, 1) :])
        what = f"{self.path}: `{_NOMINAL}`"
        values = convert_units(self.physical(_NOMINAL), self.units(_NOMINAL), NANOMETRES, what)
        return np.broadcast_to(values.astype("f4"), (self.rows, self.channels))

    def _wavelength_nm(self, series: NDArray | None, channels: NDArray) -> NDArray:
        """(step, row, channel). A pixel whose wavelength fit failed keeps the nominal grid."""
        nominal = np.float32(np.nan) if self._nominal_nm is None else self._nominal_nm.take(channels, axis=1)[None]
        if series is None:
            return np.asarray(nominal)
        fitted = (series @ self._basis[channels].T).astype("f4")
        if self._corrects:
            fitted += nominal
        failed = np.isnan(series).any(axis=2, keepdims=True)
        return np.where(failed, nominal, fitted) if failed.any() else fitted

    def typical_nm(self) -> NDArray:
        """(row, channel)."""
        if self._tabulated:
            return self.physical("wavelength", self.steps // 2)
        series = self._series
        if series is not None:
            series = np.ma.median(np.ma.masked_invalid(series[:: self.steps // 20 + 1]), axis=0).filled(np.nan)[None]
        return self._wavelength_nm(series, np.arange(self.channels))[0]

    def reader(self, channels: NDArray) -> Callable[[slice], Callable[[], raw.Measured]]:
        names = [*self._names, *["wavelength"] * self._tabulated]
        spectra, saturated = {n: chunks.Spectra(self, n, channels) for n in names}, self.mask(_QUALITY, ["saturat"], 32)

        def decode(steps: slice, stored: dict[str, Callable[[], NDArray]]) -> raw.Measured:
            values = {name: inflate() for name, inflate in stored.items()}
            signal, quality = values[self._kind].astype("f4", copy=False), values.get(_QUALITY)
            error = raw.spoilt(values.get(f"{self._kind}_error", np.zeros((), "f4")), quality)
            if self._tabulated:
                wavelength = values["wavelength"]
            else:
                wavelength = self._wavelength_nm(None if self._series is None else self._series[steps], channels)
            flagged = None if quality is None else level1b.mostly_saturated(quality, saturated)
            return raw.Measured(wavelength, signal, np.broadcast_to(error, signal.shape), flagged)

        return lambda steps: partial(decode, steps, {name: own.fetch(steps) for name, own in spectra.items()})

    def time(self) -> NDArray:
        """Of each mirror step."""
        self._file.variable("time", (self.steps,))
        epoch = self._file.attrs.get("time_reference", "1980-01-06")
        units = self._file.units("time") if "since" in self._file.units("time") else f"seconds since {epoch}"
        stored = xr.Variable("step", self._file.physical("time"), {"units": units})
        return as_datetime(stored, str(self.path)).astype("M8[ms]")

    def distance_au(self) -> float:
        """As the file states it, in metres, or else by the date."""
        name, time = "earth_sun_distance", self.time()
        stated = self._file.floats(name).item() if name in self._file and self._file.variable(name).size == 1 else 0
        if 0.98 < stated / _AU_M < 1.02:
            return stated / _AU_M
        if np.isnat(time).all():
            raise InputError(f"{self.path}: no mirror step has a time")
        return solar_geometry.distance_au(np.nanmin(time))

    def slits(self, channels: NDArray) -> NDArray | None:
        """Width, shape and asymmetry (row, channel, 3)."""
        if not all(name in self for name in _SLIT[:2]):
            return None
        stated = np.zeros((self.rows, channels.size, 3), "f4")
        for column, name in enumerate(_SLIT):
            if name in self:
                stepped = self.variable(name).ndim == 3
                self.variable(name, self.size[not stepped :])
                stated[..., column] = self.physical(name, 0 if stepped else ...)[:, channels]
        return stated


def read_sun(file: Group) -> Sun:
    band = Band(file, "irradiance")
    channels = np.sort(np.argsort(np.fmin.reduce(band.typical_nm()))[:_SOLAR_CHANNELS])
    wavelength, signal, error, _ = band.reader(channels)(slice(1))()
    assert not (callable(wavelength) or callable(signal) or callable(error))
    with np.errstate(all="ignore"):
        signal = np.where((np.abs(signal) < _LARGEST_SIGNAL) & within(error, 0, _LARGEST_SIGNAL), signal, np.nan)
        variance = np.square(error / signal)
    if not (np.isfinite(wavelength) & (signal > 0)).any():
        raise InputError(f"{file.path}: {GROUP} holds no good irradiance")
    sun = Irradiance(wavelength[0].astype(float), np.where(signal > 0, signal, np.nan)[0], variance[0])
    slits = band.slits(channels)
    return Sun({1: sun}, band.time()[0], band.distance_au(), {} if slits is None else {1: slits})
