"""The a priori state and its errors (Bak et al. 2024, Table 2)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuprof.core.settings import Settings, split_element
from gpuprof.forward import column
from gpuprof.forward.atmosphere import Given
from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.profile import layout, plan

_UNITS = {
    "albedo_slope": "nm-1",
    "irradiance_shift": "nm",
    "ozone_shift": "nm",
    "offset": "sr-1",
    "slit_width": "nm",
    "slit_shape_slope": "nm-1",
}


def slot_count(settings: Settings) -> int:
    return layout.MAX_SLOTS if settings.fit.pseudo_absorbers == "linear" else layout.WIDTH_SLOPE


def parameter_labels(settings: Settings) -> tuple[list[str], list[str]]:
    """Names and units of the cloud fraction and the windows' elements, which make up `nongas_param`."""
    slots = [
        (name, w + 1) for w in range(len(settings.fit.windows_nm)) for name in layout.SLOT_NAMES[: slot_count(settings)]
    ]
    return ["cloud_fraction", *(f"{name}_{w}" for name, w in slots)], [
        "1",
        *(_UNITS.get(name, "1") for name, _ in slots),
    ]


def prior(ozone_du: ArrayLike, air: Given, windows: int, settings: Settings) -> NDArray:
    state, slots = column.state_rows(
        np.broadcast_to(ozone_du, (air.flags.size, LAYERS)), air.cloud_fraction, windows, slot_count(settings)
    )
    state[:, layout.SO2_HEIGHT] = np.log(air.so2_hpa)
    state[:, layout.SO2_CONTRAST] = settings.apriori.so2_contrast - 1
    slots[..., layout.ALBEDO] = air.albedo[:, None]
    slots[..., layout.RING] = settings.forward.ring
    slots[..., layout.COMMON_MODE] = 1
    return state


def prior_error(cloud_error: NDArray, common_mode: bool, settings: Settings) -> NDArray:
    """Zero holds an element fixed. `start_state` scales those of ozone, the cloud's ln p and the offsets."""
    errors, windows, ones = settings.apriori, np.array(settings.fit.windows_nm), np.ones((1, LAYERS))
    state, slots = column.state_rows(ones, errors.cloud_fraction_error, len(windows), slot_count(settings))
    state[:, layout.BARED] = 1
    state[:, layout.TEMPERATURE] = errors.temperature_error_k * settings.fit.temperature
    state[:, [layout.SO2, layout.SO2_HEIGHT]] = np.multiply(
        [errors.so2_error_du, errors.so2_height_error], settings.fit.so2
    )
    state[:, layout.SO2_CONTRAST] = errors.so2_contrast_error * settings.fit.so2
    in_uv2 = windows.mean(axis=1) > settings.fit.uv2_start_nm
    slots[..., layout.ALBEDO] = errors.albedo_error
    slots[..., layout.ALBEDO_SLOPE] = errors.albedo_slope_error_per_nm * in_uv2
    slots[..., [layout.IRRADIANCE_SHIFT, layout.OZONE_SHIFT]] = errors.shift_error_nm
    slots[..., layout.RING] = errors.ring_error * settings.forward.ring
    slots[..., layout.OFFSET] = np.take(errors.offset_errors, in_uv2.astype(int))
    slots[..., layout.COMMON_MODE] = errors.common_mode_error * common_mode
    if settings.fit.pseudo_absorbers != "off":
        slots[..., layout.WIDTH] = errors.slit_width_error_nm
        slots[..., layout.SHAPE] = errors.slit_shape_error * (settings.level1b.slit != "gaussian")
    if settings.fit.pseudo_absorbers == "linear":  # as much again at either end of the window
        slots[..., layout.WIDTH_SLOPE :] = slots[..., [layout.WIDTH, layout.SHAPE]] / (np.diff(windows) / 2)

    for name, number in map(split_element, settings.fit.hold):
        which = slice(None) if number is None else number - 1
        if name == "ozone":
            state[:, :LAYERS][:, which] = 0
        elif name in layout.SHARED_NAMES:
            state[:, LAYERS + layout.SHARED_NAMES.index(name)] = 0
        elif (slot := layout.SLOT_NAMES.index(name)) < slots.shape[2]:
            slots[:, which, slot] = 0
    state = state.repeat(cloud_error.size, axis=0)
    state[:, layout.BARED] *= cloud_error
    return state


def unknowns(common_mode: bool, settings: Settings) -> dict[str, NDArray]:
    """The kernels' lists of what to solve for. A rough step on thinned channels has too few for more than the scene."""
    windows, free = len(settings.fit.windows_nm), prior_error(np.ones(1), common_mode, settings)[0] > 0
    tables = {"unknowns": plan.unknowns(free, windows)}
    if min(settings.fit.channel_steps) > 1:
        scene, slots = column.state_rows(np.ones((1, LAYERS)), 1, windows, slot_count(settings))
        slots[..., [layout.ALBEDO, layout.ALBEDO_SLOPE]] = 1
        tables[plan.ROUGH + "unknowns"] = plan.unknowns(free & (scene[0] > 0), windows)
    return tables
