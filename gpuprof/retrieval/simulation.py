"""The forward model for a block of scenes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import within
from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.flags import FATAL, Reason
from gpuprof.core.limits import LIMITS
from gpuprof.core.settings import Settings
from gpuprof.forward import atmosphere, channels, packing, pca, sampling, state
from gpuprof.instruments import scenes as scene_format
from gpuprof.version import VERSION
from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.job import Backend
from gpuprof_kernels.profile import layout, plan

_JACOBIANS: dict[str, tuple[int | slice, str, str]] = {
    "jacobian_ozone": (slice(LAYERS), "each layer's ozone", "DU-1"),
    "jacobian_cloud_fraction": (layout.CLOUD_FRACTION, "cloud fraction", "1"),
    "jacobian_surface_albedo": (layout.FIRST_SLOT + layout.ALBEDO, "surface albedo", "1"),
}


def _band_channels(scenes: xr.Dataset, settings: Settings) -> list[channels.Channels]:
    """Every channel in the table's range, with each band as one window, in as few groups as the kernels take."""
    wavelength, band = scenes["wavelength"].values, scenes["channel_band"].values
    covered = within(wavelength, *LIMITS.wavelength_nm)
    bands = np.unique(band[covered.any(axis=0)]).tolist()
    if not bands and (wavelength > 0).any():
        raise InputError("no channel lies within {:g}-{:g} nm".format(*LIMITS.wavelength_nm))
    spans = {b: wavelength[covered & (band == b)] for b in bands}
    groups = [bands[i : i + layout.MAX_WINDOWS] for i in range(0, len(bands), layout.MAX_WINDOWS)]
    return [
        channels.select(
            scenes, channels.extents_nm(scenes), [(spans[b].min(), spans[b].max()) for b in group], settings, group
        )
        for group in groups
    ]


def simulate_block(scenes: xr.Dataset, settings: Settings, backend: Backend, jacobians: bool = False) -> xr.Dataset:
    """Standardised scenes with their spectra added, and whatever built-in data stood in."""
    air, (count, width) = atmosphere.complete(scenes, settings), scenes["wavelength"].shape
    ozone = scenes["ozone"].values if "ozone" in scenes else air.apriori_du
    groups = _band_channels(scenes, settings)
    flags = air.flags | np.where(within(ozone, 0, 1000).all(axis=1), 0, Reason.BAD_ATMOSPHERE)
    flags |= np.where(
        within(scenes["wavelength"].values, *LIMITS.wavelength_nm).any(axis=1), 0, Reason.TOO_FEW_CHANNELS
    )
    for group in groups:
        flags |= group.flags
    flags |= packing.ozone_flags(ozone.sum(axis=1), ozone.min(axis=1)) * (flags & FATAL == 0)

    # ln radiance, then the leading columns of the Jacobian.
    columns = [-1, *range(layout.FIRST_SLOT + 1)] if jacobians else [-1]
    result = np.full((count, width, len(columns)), np.nan, "f4")
    for group in groups:
        pixels = channels.tile_order(group, flags & FATAL == 0)
        if not pixels.size:
            break
        tables, wavelength = (
            channels.tables_for(group, state.slot_count(settings), settings),
            scenes["wavelength"].values,
        )
        inside = within(wavelength := wavelength.take(group.columns, axis=1), *LIMITS.wavelength_nm)
        inputs = air.inputs | {
            "wavelength": np.where(inside, wavelength, group.typical_nm) - layout.ORIGIN_NM,
            "slit": group.slit,
        }
        inputs["state"] = state.prior(ozone, air, len(group.bounds), settings)
        inputs = {name: values[pixels] for name, values in inputs.items()}
        inputs["measured"], inputs["weight"] = np.zeros_like(inputs["wavelength"]), np.ones_like(inputs["wavelength"])
        if settings.forward.correction == "pca":
            inputs["node_correction"] = pca.node_correction(backend, sampling.for_settings(settings), tables, inputs)
        computed = plan.simulate(backend, plan.profile_job(tables, inputs))[:, columns].transpose(0, 2, 1)
        result[np.ix_(pixels, group.columns)] = np.where(inside[pixels, :, None], computed, np.nan)

    added = _filled_in(air, ozone, flags)
    added["normalized_radiance"] = ("pixel", "channel"), np.exp(-result[..., 0])
    if jacobians:
        for name, (column, text, units) in _JACOBIANS.items():
            values, attrs = (
                result[..., 1:][..., column],
                {"long_name": f"derivative of ln(normalized_radiance) by {text}", "units": units},
            )
            added[name] = ("pixel", "channel", "layer")[: values.ndim], values, attrs
    stand_ins = {name: text for name, text in air.stand_ins.items() if not name.startswith("ozone_apriori")}
    if "ozone" not in scenes:
        stand_ins["ozone"] = air.stand_ins.get("ozone_apriori", "ozone_apriori")
    about = {"source": f"simulated by gpuprof {VERSION}"} | packing.provenance(settings, stand_ins, backend.name)
    return scene_format.describe(scenes.assign(added)).assign_attrs(about)


def _filled_in(air: atmosphere.Atmosphere, ozone: NDArray, flags: NDArray) -> dict[str, tuple]:
    usable = (flags & FATAL == 0)[:, None]
    return {
        "pressure_levels": (("pixel", "level"), np.where(usable, air.levels_hpa, np.nan)),
        "ozone": (("pixel", "layer"), ozone),
        "reason_flags": ("pixel", flags.astype("i4")),
    }
