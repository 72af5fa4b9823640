"""The measured spectrum, and the rules by which the kernels screen it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.flags import Reason
from gpuprof.core.labelled import Bundle, Labelled
from gpuprof.core.settings import Settings
from gpuprof.forward.channels import Channels, expendable, thinned
from gpuprof_kernels.profile import intake
from gpuprof_kernels.profile.layout import ORIGIN_NM

Packed = tuple[dict[str, NDArray], dict[str, NDArray]]  # the kernels' tables, and their inputs
_REASONS = {
    intake.TOO_FEW: Reason.TOO_FEW_CHANNELS,
    intake.NEGATIVE: Reason.NEGATIVE_RADIANCE,
    intake.SATURATED: Reason.SATURATED,
    intake.PARTIAL: Reason.PARTIAL_SPECTRUM,
}


@dataclass(eq=False, kw_only=True)
class RawScenes(Bundle):
    """With radiances as they are stored in place of normalised ones, and as `wavelength` their rows' usual one."""

    pack: Callable[[NDArray], Packed]  # for the stage that normalises these channels


def rules(channels: Channels, settings: Settings) -> dict[str, NDArray]:
    fit, windows = settings.fit, np.zeros((len(channels.bounds), intake.RULE_SIZE))
    windows[:, [intake.LOW_NM, intake.HIGH_NM]] = np.subtract(channels.windows_nm, ORIGIN_NM)
    windows[:, intake.EXPENDABLE] = expendable(channels.windows_nm, settings)
    windows[:, [intake.UV1_FLOOR, intake.UV2_FLOOR]] = fit.noise_floors
    limits = fit.uv2_start_nm, fit.hartley_end_nm, fit.hartley_end_nm + 5
    windows[:, [intake.UV2_NM, intake.HARTLEY_NM, intake.HARTLEY_NEEDED_NM]] = np.subtract(limits, ORIGIN_NM)
    return {
        "rules": windows,
        "channel_rules": np.column_stack([channels.typical_nm - ORIGIN_NM, *thinned(channels.numbers, settings)]),
        "excluded": np.reshape(fit.excluded_nm, (-1, 2)) - ORIGIN_NM,
    }


def spectra(scenes: Labelled, columns: NDArray) -> Packed:
    """The tables and inputs from which the kernels get those `columns` of the spectrum."""

    def taken(name: str) -> NDArray:
        return scenes[name].values.take(columns, axis=1)

    if isinstance(scenes, RawScenes):
        tables, inputs = scenes.pack(columns)
        return tables, inputs | ({"soft_bias": taken("soft_bias")} if "soft_bias" in scenes else {})
    with np.errstate(over="ignore"):
        inputs = {
            "seen_nm": (taken("wavelength") - ORIGIN_NM).astype("f4"),
            "ratio": taken("normalized_radiance").astype("f4"),
        }
        stated = "normalized_radiance_error" in scenes  # `simulate` states none: the noise floors alone apply
        error = taken("normalized_radiance_error").astype("f4") if stated else np.zeros_like(inputs["ratio"])
    return {}, inputs | {"ratio_error": error}


def flags(faults: NDArray) -> NDArray:
    return (faults[:, list(_REASONS)] @ np.array(list(_REASONS.values()), float)).astype("i4")
