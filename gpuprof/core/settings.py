"""Everything a user can set, with the defaults of Bak et al. (2024). docs/settings.md describes each."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from gpuprof.core.errors import InputError
from gpuprof.core.files import PathLike
from gpuprof.core.limits import LIMITS
from gpuprof.core.toml_settings import UNSPOKEN, as_mapping, from_mapping, merge, read_toml
from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.profile.layout import MAX_WINDOWS, SHARED_NAMES, SLOT_NAMES

Ranges = tuple[tuple[float, float], ...]
SHORT_REFLECTIVITY_NM = 320.0, 340.0  # ozone hides the ground below, and the aerosol index needs a lever above


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


@dataclass(frozen=True)
class Forward:
    correction: Literal["table", "pca", "none"] = "table"
    ring: bool = True
    node_spacing: float = 0.24
    fine_step_nm: float = 0.1

    def __post_init__(self) -> None:
        _require(0 <= self.node_spacing <= 2, "`forward.node_spacing` must lie within 0 and 2")
        _require(0.02 <= self.fine_step_nm <= 0.2, "`forward.fine_step_nm` must lie within 0.02 and 0.2")


@dataclass(frozen=True)
class Fit:
    windows_nm: Ranges = ((270.0, 309.0), (312.0, 330.0))
    excluded_nm: Ranges = ((279.0, 281.0), (284.6, 285.6))  # emission fills the Mg II and Mg I lines
    hartley_end_nm: float = 300.0  # shorter wavelengths never reach the ozone maximum
    uv2_start_nm: float = 310.0
    channel_steps: tuple[int, ...] = (1, 1)
    noise_floors: tuple[float, ...] = (0.004, 0.002)
    pseudo_absorbers: Literal["off", "constant", "linear"] = "constant"
    hold: tuple[str, ...] = ()
    reflectivity_347: bool = True
    reflectivity_nm: tuple[float, float] = (347.0, 331.3)  # the paper's; then the total-ozone product's
    temperature: bool = True
    so2: bool = True
    spike_sigmas: float = 4.0
    snow: bool = True
    exact_shifts: bool = True
    uv2_only: bool = True
    rough_start: bool = True
    max_iterations: int = 10
    cost_tolerance: float = 0.01

    def __post_init__(self) -> None:
        edges, (low, high) = [edge for window in self.windows_nm for edge in window], LIMITS.wavelength_nm
        _require(1 <= len(self.windows_nm) <= MAX_WINDOWS, f"`fit.windows_nm` must hold 1 to {MAX_WINDOWS} windows")
        _require(
            edges == sorted(edges) and low <= edges[0] and edges[-1] <= high and all(a < b for a, b in self.windows_nm),
            f"`fit.windows_nm` must ascend without overlap within {low:g} and {high:g} nm",
        )
        _require(all(a < b for a, b in self.excluded_nm), "each range of `fit.excluded_nm` must ascend")
        _require(
            len(self.noise_floors) == 2 and all(0 <= floor < 1 for floor in self.noise_floors),
            "`fit.noise_floors` must be two fractions, for below and above `uv2_start_nm`",
        )
        _require(
            len(self.channel_steps) == 2 and all(1 <= step <= 10 for step in self.channel_steps),
            "`fit.channel_steps` must be two numbers from 1 to 10, for below and above `hartley_end_nm`",
        )
        for name in "hartley_end_nm", "uv2_start_nm":
            _require(low <= getattr(self, name) <= high, f"`fit.{name}` must lie within {low:g} and {high:g} nm")
        (first, second), (least, most) = self.reflectivity_nm, SHORT_REFLECTIVITY_NM
        _require(
            least <= first <= high - 1 and least <= second <= most,
            f"`fit.reflectivity_nm` must be one of {least:g}-{high - 1:g} nm, then one of {least:g}-{most:g} nm",
        )
        _require(1 <= self.max_iterations <= 100, "`fit.max_iterations` must lie within 1 and 100")
        _require(0 < self.cost_tolerance < float("inf"), "`fit.cost_tolerance` must be positive")
        _require(self.spike_sigmas == 0 or 2 <= self.spike_sigmas < 1e4, "`fit.spike_sigmas` must be 0, or 2 and more")
        counts = {"ozone": LAYERS} | dict.fromkeys(SHARED_NAMES, 0) | dict.fromkeys(SLOT_NAMES, len(self.windows_nm))
        for element in self.hold:
            name, number = split_element(element)
            _require(
                name in counts and (number is None or 1 <= number <= counts[name]),
                f"`fit.hold` names no state element {element!r}; there are {', '.join(counts)}, "
                "and a suffix such as _2 picks a window or layer",
            )


def split_element(element: str) -> tuple[str, int | None]:
    """`ring_2` is ("ring", 2), and `ring` is ("ring", None)."""
    numbered = re.fullmatch(r"(.+)_([0-9]+)", element)
    return (numbered[1], int(numbered[2])) if numbered else (element, None)


@dataclass(frozen=True)
class Apriori:
    """Stand-ins for what a scene lacks, and the one-sigma errors of the paper's Table 2."""

    correlation_km: float = 6.0
    layered_share: float = 0.05
    surface_albedo: float = 0.05
    cloud_pressure_hpa: float = 700.0
    albedo_error: float = 0.05
    albedo_slope_error_per_nm: float = 0.01
    cloud_fraction_error: float = 0.05
    shift_error_nm: float = 0.02
    ring_error: float = 0.15
    offset_errors: tuple[float, ...] = (0.015, 0.01)
    slit_width_error_nm: float = 0.1
    slit_shape_error: float = 0.1
    common_mode_error: float = 1.0
    temperature_error_k: float = 3.0
    so2_error_du: float = 0.2
    so2_pressure_hpa: float = 300.0
    so2_height_error: float = 0.8
    so2_contrast: float = 0.85
    so2_contrast_error: float = 0.2
    cloud_pressure_errors: tuple[float, ...] = (0.2, 0.4)
    calibration_errors: tuple[float, ...] = (0.003, 0.01)

    def __post_init__(self) -> None:
        _require(
            len(self.offset_errors) == 2, "`apriori.offset_errors` must be two, for below and above `uv2_start_nm`"
        )
        for name in "cloud_pressure_errors", "calibration_errors":
            _require(len(getattr(self, name)) == 2, f"`apriori.{name}` must be two, for with and without such input")
        _require(self.layered_share <= 1, "`apriori.layered_share` cannot exceed 1")
        _require(20 <= self.so2_pressure_hpa <= 1100, "`apriori.so2_pressure_hpa` must lie within 20 and 1100")
        for name, value in asdict(self).items():
            values = value if isinstance(value, tuple) else (value,)
            _require(all(0 <= v < 1e4 for v in values), f"`apriori.{name}` must lie within 0 and 10000")
        _require(self.correlation_km > 0, "`apriori.correlation_km` must be positive")
        _require(self.surface_albedo <= 1, "`apriori.surface_albedo` cannot exceed 1")


@dataclass(frozen=True)
class Level1b:
    slit: Literal["super-gaussian", "gaussian"] = "super-gaussian"
    coadd_scanlines: int = 1
    coadd_rows: int = 1
    earth_sun_scaling: Literal["none", "radiance", "both"] = "none"
    screen_row_anomaly: bool = True

    def __post_init__(self) -> None:
        for name in "coadd_scanlines", "coadd_rows":
            _require(1 <= getattr(self, name) <= 64, f"`level1b.{name}` must lie within 1 and 64")


@dataclass(frozen=True)
class Calibration:
    """The folder that `gpuprof calibrate` fills, and the kinds of file in it to pass over."""

    folder: Path | None = None
    skip: tuple[Literal["irradiance", "slit", "soft", "common_mode", "row_anomaly"], ...] = ()
    row_mask: Path | None = None  # from `gpuprof monitor`, in place of the folder's


@dataclass(frozen=True)
class Ancillary:
    """Gridded meteorology, the names of variables in it and in other ancillary files, and the albedo of snow."""

    met: tuple[Path, ...] = ()  # files and folders
    row_anomaly: str = "row_anomaly_flag"
    snow_ice: tuple[str, ...] = ("snow_ice_flag",)
    temperature: str = "T"
    pressure: str = "PL"
    pressure_thickness: str = "DELP"
    surface_pressure: str = "PS"
    tropopause_pressure: str = "TROPPB"
    albedo: str = "MonthlyMinimumSurfaceReflectance"
    snow_albedo: float = 0.8

    def __post_init__(self) -> None:
        _require(0 <= self.snow_albedo <= 1, "`ancillary.snow_albedo` must lie within 0 and 1")


@dataclass(frozen=True)
class TotalOzone:
    band: Literal["broad", "narrow"] = "broad"
    adjustments: Path | None = None
    two_steps: bool = True


@dataclass(frozen=True)
class Data:
    """Files in place of the built-in reference data."""

    ozone_cross_section: Path | None = None
    cold_ozone_tail: bool = True
    so2_cross_section: Path | None = None
    solar_spectrum: Path | None = None
    climatology: Path | None = None
    tropopause_climatology: Path | None = None
    terrain: Path | None = None
    correction_table: Path | None = None


@dataclass(frozen=True)
class Output:
    spectra: bool = False
    compress: bool = False


@dataclass(frozen=True)
class Settings:
    preset: Literal["fast", "standard", "pca"] = "standard"
    instrument: str | None = None  # whose defaults scenes take
    forward: Forward = Forward()
    fit: Fit = Fit()
    apriori: Apriori = Apriori()
    level1b: Level1b = Level1b()
    calibration: Calibration = Calibration()
    ancillary: Ancillary = Ancillary()
    total_ozone: TotalOzone = TotalOzone()
    data: Data = Data()
    output: Output = Output()
    # The keys that the user or the preset set, and that an instrument's defaults therefore leave alone.
    chosen: frozenset[str] = field(default=frozenset(), compare=False, metadata=UNSPOKEN)
    # For the nodes of a table, which must fill a rectangle of angles although its corner is never used.
    any_pair_of_angles: bool = field(default=False, metadata=UNSPOKEN)
    # The band that each window takes, once the input is known.
    window_bands: tuple[int, ...] = field(default=(), compare=False, metadata=UNSPOKEN)


PRESETS: dict[str, dict[str, Any]] = {
    "fast": {
        "forward": {"node_spacing": 0.9, "fine_step_nm": 0.15},
        "fit": {"channel_steps": [5, 2], "cost_tolerance": 1.0},
    },
    "standard": {},
    "pca": {"forward": {"correction": "pca", "node_spacing": 0.0}},
}

Config = PathLike | Mapping[str, Any] | Settings | None


def load(config: Config = None, **overrides: Any) -> Settings:
    """The preset, then `config` (a TOML file or a mapping like one), then `overrides`, of which None means unset."""
    source, folder = "settings", None
    if isinstance(config, Settings):
        given = as_mapping(config)
    elif config is None or isinstance(config, Mapping):
        given = dict(config or {})
    else:
        given, source, folder = read_toml(config), str(config), Path(config).parent
    given = merge(given, changes := _without_none(overrides))
    given = merge(PRESETS.get(str(given.get("preset")), {}), given)
    chosen = config.chosen | _keys(changes) if isinstance(config, Settings) else _keys(given)
    return replace(from_mapping(Settings, given, source, folder), chosen=chosen)


def with_defaults(settings: Settings, defaults: Mapping[str, Mapping[str, Any]], source: str) -> Settings:
    """`settings` with an instrument's `defaults`, table by table, wherever nothing else was chosen."""
    changes = {
        name: {key: value for key, value in table.items() if f"{name}.{key}" not in settings.chosen}
        for name, table in defaults.items()
    }
    return replace(from_mapping(Settings, merge(as_mapping(settings), changes), source), chosen=settings.chosen)


def _keys(given: Mapping[str, Any]) -> frozenset[str]:
    return frozenset(f"{name}.{key}" for name, table in given.items() if isinstance(table, Mapping) for key in table)


def _without_none(table: Mapping[str, Any]) -> dict[str, Any]:
    pruned = {key: _without_none(value) if isinstance(value, Mapping) else value for key, value in table.items()}
    return {key: value for key, value in pruned.items() if value is not None and value != {}}


def absolute_paths(paths: PathLike | Iterable[PathLike] | None) -> list[Path | None] | None:
    """As `absolute`, for a setting that takes one or several."""
    return None if paths is None else list(map(absolute, [paths] if isinstance(paths, str | os.PathLike) else paths))


def absolute(path: PathLike | None) -> Path | None:
    """For an override, lest it be taken to start at the folder of the settings file."""
    return None if path is None else Path(path).expanduser().absolute()
