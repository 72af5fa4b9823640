"""A latitude band's radiances before any instrument's slit: computed by the forward model, and cached on disk."""

from __future__ import annotations

import logging
import threading
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuprof.core.deferred import xr
from gpuprof.core.errors import GpuprofError
from gpuprof.core.files import atomic_path
from gpuprof.core.limits import LIMITS
from gpuprof.core.settings import Data, Forward, Settings
from gpuprof.forward import packing
from gpuprof.instruments import scenes as scene_format
from gpuprof.reference import climatology, correction_table
from gpuprof.reference.correction_table import nodes_deg
from gpuprof.retrieval.simulation import simulate_block
from gpuprof.retrieval.total_ozone import band_pass, standard_profiles
from gpuprof.retrieval.total_ozone.standard_profiles import FINE_HPA, SLICES, Family, column_nodes, in_umkehr_layers
from gpuprof.version import VERSION
from gpuprof_kernels.cache import cache_folder, cache_key, making
from gpuprof_kernels.constants import REFERENCE_K, STANDARD_HPA, TEMPERATURE_SCALE_K
from gpuprof_kernels.cpu.launcher import CpuBackend
from gpuprof_kernels.stages.apriori import STANDARD_LEVELS_HPA
from gpuprof_kernels.total_ozone import layout

FORMAT_VERSION = 2  # raise it whenever the contents change, since it names the cached files
SUN_DEG, PATH_SUN_DEG = (nodes_deg(LIMITS.solar_zenith_deg, n) for n in (layout.SUN_NODES, layout.PATH_SUN_NODES))
PRESSURES_HPA = np.array([STANDARD_HPA, 780, 480, 230, 105])
PATH_CHANNELS = [0, 3, layout.OZONE_CHANNEL, layout.REFLECTIVITY_CHANNEL]
PATH_PASS = band_pass.BandPass(0.6, 2.0, 0.0, False)  # air-mass factors hardly depend on the slit
_BRIGHT, _GREY = 0.8, 0.4
_BATCH = 256

_log = logging.getLogger(__name__)
_lock = threading.Lock()


class Master(NamedTuple):
    """The terms of Zhang et al. (2023) equation 1, and the layers' air-mass factors."""

    radiance: NDArray  # (wavelength, column, angle pair, quantity, pressure): I0, I1, I2, IR; I1 and I2 over the sines
    spherical: NDArray  # (wavelength, column, pressure): Sb
    paths: NDArray  # (channel, layer, power, angle pair, part, pressure)


def view_deg(count: int, data: Data) -> NDArray:
    """Nodes that reach as far as the correction table does."""
    return nodes_deg(correction_table.load(data.correction_table).viewing_limit_deg, count)


def _levels_hpa(surface_hpa: NDArray | float) -> NDArray:
    return np.multiply.outer(surface_hpa, STANDARD_LEVELS_HPA / STANDARD_HPA)


def simulate_standard(
    family: Family,
    cases: dict[str, NDArray],
    wavelength_nm: NDArray,
    slit: tuple[float, float],
    settings: Settings,
    result: str = "normalized_radiance",
) -> NDArray:
    """One variable of the forward model. `cases` holds scene variables and `column_du`, and they broadcast."""
    shape = np.broadcast_shapes(*(np.shape(array) for array in cases.values()))
    values = {name: np.broadcast_to(array, shape).ravel().astype(float) for name, array in cases.items()}
    above = np.pad(np.cumsum(family.fine_du(values.pop("column_du")), axis=1), ((0, 0), (1, 0)))
    values["pressure_levels"] = _levels_hpa(values["surface_pressure"])
    values["ozone"] = np.diff([np.interp(p, FINE_HPA, a) for p, a in zip(values["pressure_levels"], above)])
    common: dict[str, ArrayLike] = {
        "time": np.datetime64("2010-01-01", "ns"),
        "latitude": 0.0,
        "longitude": 0.0,
        "tropopause_pressure": 50.0,
        "wavelength": wavelength_nm,
        "slit_width": slit[:1],
        "slit_shape": slit[1:],
        "met_pressure": family.met_hpa,
        "met_temperature": family.met_k,
    }
    values |= {name: np.broadcast_to(value, (len(above), *np.shape(value))) for name, value in common.items()}
    scenes = scene_format.from_swath({n: v[None] for n, v in values.items()}, np.zeros(wavelength_nm.size, int))

    settings = replace(settings, any_pair_of_angles=True)

    def run(batch: xr.Dataset) -> NDArray:
        return simulate_block(batch, settings, CpuBackend(), result != "normalized_radiance")[result].values

    computed = np.concatenate([run(scenes.isel(pixel=slice(i, i + _BATCH))) for i in range(0, len(above), _BATCH)])
    return computed.reshape(*shape, *computed.shape[1:])


def _cases(columns: int, sun_deg: NDArray, viewing_deg: NDArray) -> dict[str, NDArray]:
    """Axes (column, sun, view, pressure)."""
    names = "column_du", "solar_zenith_angle", "viewing_zenith_angle", "surface_pressure"
    return dict(zip(names, np.ix_(column_nodes(columns)[0], sun_deg, viewing_deg, PRESSURES_HPA)))


def _radiances(family: Family, settings: Settings) -> tuple[NDArray, NDArray]:
    def radiance(cases: dict[str, NDArray], azimuth_deg: float, albedo: float) -> NDArray:
        cases = cases | {"relative_azimuth_angle": np.array(azimuth_deg), "surface_albedo": np.array(albedo)}
        seen = simulate_standard(family, cases, band_pass.RESOLVED_NM, (band_pass.WIDTH_NM, 2.0), settings)
        return np.moveaxis(seen, -1, 0).astype(float)

    # Sb is the same at all angles, and best found where most light reaches the ground.
    overhead = _cases(layout.POWERS, np.array([30.0]), np.array([20.0]))
    black = radiance(overhead, 90, 0)
    grey, bright = (albedo / (radiance(overhead, 90, albedo) - black) for albedo in (_GREY, _BRIGHT))
    spherical = (grey - bright) / (_BRIGHT * grey - _GREY * bright)

    cases = _cases(layout.POWERS, SUN_DEG, view_deg(layout.VIEW_NODES, settings.data))
    forward, across, back = (radiance(cases, azimuth, 0) for azimuth in (0, 90, 180))
    sines = np.sin(np.radians(cases["solar_zenith_angle"])) * np.sin(np.radians(cases["viewing_zenith_angle"]))
    mean = (forward + back) / 4 + across / 2
    reflected = (radiance(cases, 90, _BRIGHT) - across) * (1 / _BRIGHT - spherical)
    terms = np.stack([mean, (forward - back) / (2 * sines), (mean - across) / sines**2, reflected], axis=4, dtype="f4")
    return terms.reshape(*terms.shape[:2], -1, *terms.shape[4:]), spherical[:, :, 0, 0].astype("f4")


def _to_umkehr(fine_du: NDArray, surface_hpa: float) -> NDArray:
    """The matrix that averages a quantity on the model's layers over each Umkehr layer's ozone above the surface.

    A layer wholly beneath takes the surface's value, which keeps the table smooth in pressure.
    """
    fine, own = (np.log(p[1:] + p[:-1]) for p in (FINE_HPA, _levels_hpa(surface_hpa)))
    weight = fine_du * np.clip((surface_hpa - FINE_HPA[:-1]) / np.diff(FINE_HPA), 1e-9, 1)
    spread = np.array([np.interp(fine, own, unit) for unit in np.eye(own.size)])
    return in_umkehr_layers(spread * weight) / weight.reshape(-1, SLICES).sum(axis=1)


def _path_factors(family: Family, data: Data) -> NDArray:
    settings, wavelength = Settings(forward=Forward(ring=False), data=data), np.take(layout.CHANNELS_NM, PATH_CHANNELS)
    cases = _cases(layout.PATH_POWERS, PATH_SUN_DEG, view_deg(layout.PATH_VIEW_NODES, data))
    cases["relative_azimuth_angle"] = np.array(90)
    cases["surface_albedo"] = np.reshape([0, _GREY], (2, 1, 1, 1, 1))
    radiance, by_ozone = (
        simulate_standard(family, cases, wavelength, PATH_PASS[:2], settings, result).astype(float)
        for result in ("normalized_radiance", "jacobian_ozone")
    )
    by_ozone[1] = by_ozone[0] + (by_ozone[1] - by_ozone[0]) * (radiance[1] / (radiance[1] - radiance[0]))[..., None]

    weights = band_pass.weights(PATH_PASS, data.solar_spectrum)
    optics = band_pass.optics(weights, data)[PATH_CHANNELS]
    levels = _levels_hpa(PRESSURES_HPA)
    kelvin = np.array([family.temperature_k(np.log(np.maximum(p, p[1] / 4))) for p in levels])
    sigma = np.polynomial.polynomial.polyval((kelvin - REFERENCE_K) / TEMPERATURE_SCALE_K, optics.T)
    geometric = sum(1 / np.cos(np.radians(cases[f"{name}_zenith_angle"])) for name in ("solar", "viewing"))
    factors = -by_ozone / (sigma.transpose(1, 0, 2) * np.reshape(geometric, (*np.shape(geometric), 1, 1)))

    columns, to_powers = column_nodes(layout.PATH_POWERS)
    averaging = np.array([[_to_umkehr(fine, surface) for surface in PRESSURES_HPA] for fine in family.fine_du(columns)])
    paths = np.einsum("aosvpcl,oplu,ok->cuksvap", factors, averaging, to_powers, optimize=True)
    return paths.reshape(*paths.shape[:3], -1, *paths.shape[5:]).astype("f4")


@cache
def _load(band: int, ring: bool, data: Data) -> Master:
    settings = Settings(forward=Forward(ring=ring), data=data)
    made_from = packing.provenance(settings, {}, "cpu") | {"settings": repr(settings.forward)}
    path = cache_folder() / f"total-ozone-{cache_key(VERSION, FORMAT_VERSION, made_from)}-{band}.npz"
    if master := _read(path):
        return master
    with making(path):
        return _read(path) or _build(path, band, settings)


def _read(path: Path) -> Master | None:
    with suppress(Exception), path.open("rb") as file:  # checksums catch damage, which can raise anything
        archive = np.load(file)
        return Master(*(archive[name] for name in Master._fields))
    return None


def _build(path: Path, band: int, settings: Settings) -> Master:
    data = settings.data
    edges = standard_profiles.BAND_EDGES_DEG[band : band + 2]
    _log.info("building the total-ozone table for latitudes %g to %g; later runs will find it cached", *edges)
    family = standard_profiles.family(climatology.load(data.climatology), band)
    master = Master(*_radiances(family, settings), _path_factors(family, data))
    try:
        with atomic_path(path) as partial, partial.open("wb") as output:
            np.savez(output, format_version=FORMAT_VERSION, **master._asdict())
    except GpuprofError as error:
        _log.warning("%s; set GPUPROF_CACHE_DIR to cache the table elsewhere", error)
    return master


def load(band: int, ring: bool, data: Data) -> Master:
    """One thread builds it while the others wait."""
    with _lock:
        return _load(band, ring, data)
