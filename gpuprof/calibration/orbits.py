"""The orbits that a calibration step reads, paired with their companions as `reprocess` pairs them."""

from collections.abc import Callable
from datetime import date
from pathlib import Path

from gpuprof.calibration import catalogue
from gpuprof.calibration.residuals import Orbit
from gpuprof.errors import InputError
from gpuprof.readers import Companions
from gpuprof.reprocessing.archive import discover
from gpuprof.reprocessing.kinds import KINDS, MEASUREMENT
from gpuprof.reprocessing.plan import Request
from gpuprof.settings import Settings


def find_orbits(folder: Path, output: Path, wanted: Callable[[date | None], bool], settings: Settings) -> list[Orbit]:
    """In order of time. A monthly mean in the calibration folder takes the place of the daily irradiance."""
    archive, orbits = discover(folder, {}, output), []
    found = archive.measurements()
    for file in (file for file in found if wanted(file.day)):
        kinds = [kind for kind in KINDS if kind.instrument == file.kind.instrument and kind.role != MEASUREMENT]
        paired = {k.role: other.path for k in kinds if (other := archive.companion(k, file, Request.irradiance_days))}
        if file.day and "irradiance" in catalogue.choose(settings, file.day):
            paired.pop("irradiance", None)
        orbits.append(Orbit(Path(file.path), Companions(**paired)))
    if not orbits:
        cause = f"none of its {len(found):,} orbits has such a date" if found else "it holds no Level 1b or scene files"
        raise InputError(f"{folder}: nothing to calibrate with: {cause}")
    return orbits
