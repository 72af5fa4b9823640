"""What a reader offers."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.errors import InputError
from gpuprof.core.files import PathLike
from gpuprof.core.group import Group
from gpuprof.core.labelled import Labelled

Block = Callable[[], Labelled]


class Companions(NamedTuple):
    """The files that go with a Level 1b file."""

    irradiance: PathLike | None = None  # a day's, or a monthly mean
    clouds: PathLike | None = None
    ancillary: PathLike | None = None  # row anomaly, snow and ice
    met_profiles: PathLike | None = None  # temperature
    met_surface: PathLike | None = None  # surface and tropopause pressure
    albedo: PathLike | None = None  # one climatology for every orbit
    geolocation: PathLike | None = None
    band2: PathLike | None = None  # where each band has a file of its own
    band3: PathLike | None = None

    def refuse_all_but(self, roles: Collection[str], path: PathLike, what: str) -> None:
        for role, given in self._asdict().items():
            if given is not None and role not in roles:
                raise InputError(f"{path}: {what} takes no {role.replace('_', ' ')} file")


class Source(Protocol):
    name: str
    level1b: bool  # as the instrument measured it, and so in need of soft calibration
    calibration: Mapping[str, Path] | None  # the files that apply, if it had to choose them itself
    shape: dict[str, int]  # the product's leading dimensions
    attrs: dict[str, Any]  # for the product

    def days(self) -> NDArray:
        """The dates on which it measured, in order."""

    def blocks(self, pixels: int) -> Iterator[Block]:
        """Read about `pixels` at a time, in order. Calling a block makes standardised scenes, and touches no file."""


def orbit_in_name(path: PathLike) -> int | None:
    found = re.search(r"[-_]o(\d{5,6})(?!\d)", Path(path).name)
    return int(found[1]) if found else None


def orbit_number(file: Group) -> int | None:
    """From the attributes where NASA's and ESA's products keep it, else from the file's name."""
    extra = file.group("HDFEOS/ADDITIONAL") if file.has_group("HDFEOS/ADDITIONAL") else None
    for holder in file, *(map(extra.group, extra.groups) if extra else ()):
        for name in {"orbit", "OrbitNumber"} & holder.attrs.keys():
            if (text := str(np.ravel(holder.attrs[name])[0])).isdecimal():
                return int(text)
    return orbit_in_name(file.path)
