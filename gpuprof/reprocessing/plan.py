"""Deciding which orbits to retrieve, with which files, and why."""

import os
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from gpuprof.errors import InputError
from gpuprof.products import PRODUCTS
from gpuprof.reprocessing import fingerprints
from gpuprof.reprocessing.archive import Archive, discover
from gpuprof.reprocessing.journal import Journal
from gpuprof.reprocessing.kinds import KINDS, MEASUREMENT, SCENES, File, Kind
from gpuprof.settings import Settings
from gpuprof.version import VERSION

FINISHED, BLOCKED, FAILED_BEFORE = "finished", "blocked", "failed before"


@dataclass(frozen=True)
class Request:
    """What the user asked for. Paths are absolute, since workers start elsewhere."""

    input: Path
    output: Path
    settings: Settings = field(default_factory=Settings)
    product: str = "profile"
    start: date | None = None
    end: date | None = None  # inclusive
    orbits: tuple[range, ...] = ()
    elsewhere: dict[str, Path] = field(default_factory=dict)
    required: frozenset[str] = frozenset()
    irradiance_days: int = 3

    def selects(self, file: File) -> bool:
        if (self.start or self.end) and not (
            file.day and (self.start or date.min) <= file.day <= (self.end or date.max)
        ):
            return False
        return not self.orbits or (file.orbit is not None and any(file.orbit in span for span in self.orbits))


@dataclass(slots=True)
class Orbit:
    source: File
    output: str  # relative to the output folder
    companions: dict[str, str] = field(default_factory=dict)
    missing: tuple[str, ...] = ()  # roles
    state: str = "new"  # FINISHED, BLOCKED, or why it is to be retrieved
    obstacle: str = ""  # what blocks it

    @property
    def label(self) -> str:
        return self.source.name if self.source.orbit is None else f"orbit {self.source.orbit}"

    def fingerprint(self) -> str:
        return fingerprints.of_inputs([self.source.path, *self.companions.values()])


@dataclass
class Plan:
    request: Request
    archive: Archive
    settings_digest: str
    expected: set[str]  # the roles that are required, or that some orbit has a file for
    orbits: list[Orbit] = field(default_factory=list)
    borrowed: dict[str, list[Orbit]] = field(default_factory=lambda: defaultdict(list))  # another day's file, by role

    def consult(self, journal: Journal) -> None:
        for orbit in self.orbits:
            if orbit.state != BLOCKED:
                orbit.state = _state(orbit, self.settings_digest, journal)

    def to_do(self) -> list[Orbit]:
        """Those that failed before come last, so that they cannot hold up the others."""
        orbits = [orbit for orbit in self.orbits if orbit.state not in (FINISHED, BLOCKED)]
        return sorted(orbits, key=lambda orbit: orbit.state == FAILED_BEFORE)


def make_plan(request: Request) -> Plan:
    """With every orbit new or blocked; `Plan.consult` brings in what earlier runs did."""
    archive = discover(request.input, request.elsewhere, request.output)
    expected = {kind.role for kind in KINDS if kind.required or archive.index[kind]} | request.required
    plan, found = Plan(request, archive, fingerprints.of_settings(request.settings), expected), archive.measurements()
    if not found:
        cause = archive.unreadable[0] if archive.unreadable else "it holds no Level 1b radiances and no scene files"
        raise InputError(f"{request.input}: nothing to retrieve: {cause}")
    wanted = {k.instrument: [c for c in KINDS if c.instrument == k.instrument and c.role != MEASUREMENT] for k in KINDS}
    taken: dict[str, str] = {}
    for source in filter(request.selects, found):
        orbit = Orbit(source, _output_name(source, request))
        _pair(plan, orbit, wanted.get(source.kind.instrument, []))
        if (other := taken.setdefault(orbit.output, source.path)) != source.path:
            raise InputError(f"{source.path} and {other} would both give {orbit.output}; rename one")
        plan.orbits.append(orbit)
    if not plan.orbits:
        days, numbers = [f.day for f in found if f.day], [f.orbit for f in found if f.orbit is not None]
        spans = [f"{name} {min(of)} to {max(of)}" for name, of in (("dates", days), ("orbits", numbers)) if of]
        raise InputError(f"{request.input}: no orbit lies in that range; it holds {', '.join(spans) or 'no dates'}")
    return plan


def _output_name(source: File, request: Request) -> str:
    label, day = PRODUCTS[request.product].label, source.day
    if source.kind is SCENES or source.orbit is None or day is None:
        relative = Path(source.path).relative_to(request.input)
        number = "" if source.orbit is None or str(source.orbit) in relative.stem else f"-o{source.orbit:06d}"
        return relative.with_name(f"{relative.stem}{number}_{label}.nc").as_posix()
    start = f"{day.year}m{day.month:02d}{day.day:02d}" + (f"t{source.clock}" if source.clock else "")
    return f"{source.kind.instrument}_L2-{label}_{start}-o{source.orbit:06d}.nc"


def _pair(plan: Plan, orbit: Orbit, wanted: list[Kind]) -> None:
    request, source = plan.request, orbit.source
    for kind in wanted:
        if file := plan.archive.companion(kind, source, request.irradiance_days):
            orbit.companions[kind.role] = file.path
            if kind.covers == "day" and file.day not in (None, source.day):
                plan.borrowed[kind.role].append(orbit)
            continue
        orbit.missing += (kind.role,)
        if (kind.required or kind.role in request.required) and orbit.state != BLOCKED:
            orbit.state = BLOCKED
            when = f" within {request.irradiance_days} days of {source.day or 'its date, which is unknown'}"
            orbit.obstacle = f"no {kind.role} file was found{when if kind.covers == 'day' else ''}"


def _state(orbit: Orbit, settings_digest: str, journal: Journal) -> str:
    if (made := journal.made.get(orbit.output)) is None:
        change = "new"
    elif made.version != VERSION:
        change = "gpuprof changed"
    elif made.settings != settings_digest:
        change = "settings changed"
    elif made.inputs != orbit.fingerprint():
        change = "inputs changed"
    elif made.size != _size(f"{journal.output}{os.sep}{orbit.output}"):
        change = "output missing or changed"
    else:
        return FINISHED
    return FAILED_BEFORE if orbit.output in journal.failed else change


def _size(path: str) -> int | None:
    try:
        return os.stat(path).st_size  # noqa: PTH116
    except OSError:
        return None
