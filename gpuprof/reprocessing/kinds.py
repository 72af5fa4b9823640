"""The kinds of input file, and telling them apart by name or, failing that, by content."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, NamedTuple

import netCDF4
import numpy as np

from gpuprof.errors import InputError
from gpuprof.files import NETCDF_LOCK, open_netcdf
from gpuprof.readers.source import Group, orbit_number

MEASUREMENT = "measurement"


@dataclass(frozen=True, eq=False)
class Kind:
    """One product. To add an instrument or an ancillary file, add its rows to KINDS."""

    instrument: str  # companions go with its measurements, and its outputs' names begin with it
    role: str  # MEASUREMENT, or a field of readers.Companions
    covers: Literal["file", "granule", "orbit", "day", "mission"]  # "file": no two are versions of one another
    pattern: re.Pattern[str] | None  # for a whole name, with such groups as it has of year, month, day, clock, orbit
    group: str | None = None  # a netCDF group that gives a renamed file away
    required: bool = False

    @property
    def is_shared(self) -> bool:
        """Whether one file can serve many orbits."""
        return self.covers in ("day", "mission")


def _omi(product: str, stamp: str) -> re.Pattern[str]:
    return re.compile(rf"OMI-Aura_\w+-{product}_{stamp}(?!\d).*\.(?:nc4?|he5|h5)")


def _omps_nasa(platform: str) -> Kind:
    name = rf"OMPS-{platform}_NMEV-L1B[^_]*_v[^_]+_{_DAY}t(?P<clock>\d{{4}})\d*_o(?P<orbit>\d{{1,7}})(?!\d).*\.h5"
    return Kind(f"OMPS-{platform}", MEASUREMENT, "orbit", re.compile(name))


def _omps_noaa(platform: str, code: str) -> tuple[Kind, Kind]:
    instrument, granule = f"OMPS-{platform}-SDR", rf"_{code}_{_GRANULE}(?!\d).*\.h5"
    return (
        Kind(instrument, MEASUREMENT, "granule", re.compile(f"(?:{PACKAGED})?SOMTC{granule}")),
        Kind(instrument, "geolocation", "granule", re.compile(f"GOTCO{granule}"), required=True),
    )


_DAY = r"(?P<year>\d{4})m(?P<month>\d\d)(?P<day>\d\d)"
_ORBIT = _DAY + r"t(?P<clock>\d{4})\d*-o(?P<orbit>\d{1,7})"
_GRANULE = r"d(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)_t(?P<clock>\d{6})\d_e\d{7}_b(?P<orbit>\d{1,7})"
_OMPS_PLATFORMS = {"NPP": "npp", "N20": "j01", "N21": "j02"}  # as NASA and NOAA spell them
PACKAGED = "GOTCO-"  # begins the name of an SDR that holds its own geolocation
SCENES = Kind("scenes", MEASUREMENT, "file", None)
KINDS = (
    Kind("OMI-Aura", MEASUREMENT, "orbit", _omi("OML1BRUG", _ORBIT), "BAND1_RADIANCE"),
    Kind("OMI-Aura", "irradiance", "day", _omi("OML1BIRR", _DAY), "BAND1_IRRADIANCE", required=True),
    Kind("OMI-Aura", "clouds", "orbit", _omi("OMCLDO2", _ORBIT), "HDFEOS/SWATHS/CloudFractionAndPressure"),
    Kind("OMI-Aura", "ancillary", "orbit", _omi("OMUANC", _ORBIT)),
    Kind("OMI-Aura", "met_profiles", "orbit", _omi("OMUFPMET", _ORBIT)),
    Kind("OMI-Aura", "met_surface", "orbit", _omi("OMUFPSLV", _ORBIT)),
    Kind("OMI-Aura", "albedo", "mission", _omi("OMLER", r"\d{4}m\d\d")),
    *map(_omps_nasa, _OMPS_PLATFORMS),
    *(kind for spellings in _OMPS_PLATFORMS.items() for kind in _omps_noaa(*spellings)),
    Kind("OMPS", MEASUREMENT, "file", None, "BinScheme1/ScienceData"),
    Kind("OMPS", MEASUREMENT, "file", None, "All_Data/OMPS-TC-SDR_All"),
)
SUFFIXES = (".nc", ".nc4", ".he4", ".he5", ".h5")
# Archives hold many other products. Those named as NASA or NOAA names them need not be opened to know that.
_ARCHIVED = re.compile(r"\w+-\w+_(?:L\d|ANC|\w+-L\d).*_\d{4}m\d\d|[A-Z\d-]+_\w{3}_d\d{8}_t\d{7}_e")


class File(NamedTuple):
    path: str  # text, since making half a million Path objects takes seconds
    name: str
    kind: Kind
    day: date | None = None
    clock: str | None = None  # hhmm, or a granule's hhmmss
    orbit: int | None = None

    def key(self, covers: str) -> object:
        """What it shares with its other versions, and with those companions that cover as much; None if unknown."""
        if covers == "orbit":
            return self.orbit
        if covers == "day":
            return self.day and self.day.toordinal()
        return {"file": self.path, "granule": (self.day, self.clock), "mission": 0}[covers]


def identify(path: str, name: str) -> File | None:
    """None for a file that is no input."""
    for kind in KINDS:
        if kind.pattern and (match := kind.pattern.fullmatch(name)):
            parts = match.groupdict()
            try:
                day = date(int(parts["year"]), int(parts["month"]), int(parts["day"])) if "day" in parts else None
            except ValueError:
                return _by_content(path, name)
            return File(path, name, kind, day, parts.get("clock"), int(parts["orbit"]) if "orbit" in parts else None)
    return None if _ARCHIVED.match(name) or name.endswith(".he4") else _by_content(path, name)


def _by_content(path: str, name: str) -> File | None:
    try:
        with NETCDF_LOCK, open_netcdf(path) as file:
            if "calibration" in file.ncattrs():  # a mean irradiance is not the irradiance of its first day
                return None
            if "normalized_radiance" in file.variables and "product" not in file.groups:
                return File(path, name, SCENES, _first_day(path, file), orbit=orbit_number(path, file))
            for kind in KINDS:
                with suppress(InputError):
                    if kind.group and Group(path, file, kind.group):
                        return File(path, name, kind, _reference_day(file), orbit=orbit_number(path, file))
    except InputError:
        return File(path, name, SCENES)  # it may be a damaged input, so let it fail by name
    return None


def _reference_day(file: netCDF4.Dataset) -> date | None:
    with suppress(AttributeError, ValueError):
        return date.fromisoformat(str(file.time_reference).strip()[:10])
    return None


def _first_day(path: str, file: Any) -> date | None:
    with suppress(AttributeError, KeyError, ValueError, OverflowError, TypeError):
        values = Group(path, file).floats("time")
        first: Any = netCDF4.num2date(np.min(values[np.isfinite(values) & (values > -(2.0**63))]), file["time"].units)
        return date(first.year, first.month, first.day)
    return None
