"""The forward model and the profile retrieval: which stages run, in what order."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from gpuprof_kernels.job import FINISHED, UNFINISHED, Arrays, Backend, Job, Pass, Step
from gpuprof_kernels.profile import intake, layout
from gpuprof_kernels.stages import (
    apriori,
    budget,
    correction,
    diagnostics,
    estimation,
    geometry,
    normalising,
    plume,
    profile,
    reflectivity,
    screening,
    spectrum,
    spikes,
    summary,
    transfer,
)

ROUGH = "rough/"  # starts the names of the tables, of fewer nodes and channels, that a job may have for its first step


def _columns(size: int, windows: int) -> int:
    """Of `jacobian`: a window's part of the state and the residual, in whole blocks."""
    columns = layout.FIRST_SLOT + (size - layout.FIRST_SLOT) // windows + 1
    return columns + -columns % layout.NORMAL_COLUMNS


def _normal_blocks(columns: int, windows: int) -> NDArray:
    """Those that cover the lower triangle. The first rows overlap the next, and both write the same sums."""
    rows = [max(last - layout.NORMAL_ROWS, 0) for last in range(columns, 0, -layout.NORMAL_ROWS)]
    corners = [(i, j) for i in rows for j in range(0, i + layout.NORMAL_ROWS, layout.NORMAL_COLUMNS)]
    return np.array([(window, *corner) for window in range(windows) for corner in corners])


def unknowns(free: NDArray, windows: int) -> NDArray:
    """The table of that name, given which elements of the state may change. Every layer of ozone is listed."""
    element = np.union1d(range(layout.LAYERS), np.flatnonzero(free))
    window, slot = np.divmod(element - layout.FIRST_SLOT, (free.size - layout.FIRST_SLOT) // windows)
    own, shared = (layout.FIRST_SLOT + slot, window, window + 1), np.broadcast_arrays(element, 0, windows)
    return np.column_stack([element, *np.where(element < layout.FIRST_SLOT, shared, own)])


def _intake_sizes(tables: Arrays) -> dict[str, int]:
    return {
        size: len(tables[name]) for size, name in (("seen", "samples"), ("met_level", "usual_ln_hpa")) if name in tables
    }


def profile_job(tables: Arrays, inputs: Arrays, order: NDArray | None = None) -> Job:
    """A job for the plans here. Its sizes follow from the state and from whichever spectral tables it has."""
    size, windows = (
        inputs["state" if "state" in inputs else "prior"].shape[1],
        len(tables["windows"]) if "windows" in tables else 1,
    )
    blocks = _normal_blocks(_columns(size, windows), windows)
    sizes = {
        "element": size,
        "error": layout.FIRST_ELEMENT + size,
        "window": windows,
        "column": _columns(size, windows),
    }
    for extent, name in ("node", "optics"), ("point", "fine"), ("channel", "channels"), ("unknown", "unknowns"):
        sizes[extent] = max(len(tables.get(prefix + name, ())) for prefix in ("", ROUGH))
    sizes["equation"] = sizes["unknown"] + 1
    return Job({**tables, "normal_blocks": blocks}, inputs, sizes | _intake_sizes(tables), order)


_ATMOSPHERE = "scene", "met", "levels", "apriori", "apriori_error"
_RAYS = Step(geometry.trace_rays, layout.SURFACES)
_OZONE = Step(profile.spread_ozone, layout.SURFACES), Step(profile.sum_paths, layout.SURFACES)
_SET_UP = _RAYS, Step(geometry.describe_layers), Step(correction.look_up), *_OZONE


def _solve_nodes(job: Job, prefix: str = "") -> tuple[Step, ...]:
    blocks = len(job.tables[prefix + "optics"]) // layout.NODE_BLOCK
    return Step(plume.place_plume), Step(transfer.solve_nodes, blocks, prefix=prefix)


def _forward(job: Job, prefix: str = "") -> tuple[Step, ...]:
    return (
        *_solve_nodes(job, prefix),
        Step(spectrum.refine, len(job.tables[prefix + "fine"]), prefix=prefix),
        Step(spectrum.convolve, len(job.tables[prefix + "channels"]), prefix=prefix),
    )


def _iteration(job: Job, prefix: str = "") -> tuple[Step, ...]:
    normal = Step(estimation.sum_normal, len(job.tables["normal_blocks"]), prefix=prefix)
    screened = len(job.tables["windows"]) if job.tables["controls"][layout.SPIKE_SIGMAS] else 0
    return (
        *_forward(job, prefix),
        Step(spikes.drop_spikes, screened, prefix=prefix),
        normal,
        Step(estimation.take_step, prefix=prefix),
    )


def _normalising(job: Job) -> list[Step]:
    wanted = (normalising.normalise, "raw_signal"), (normalising.calibrate, "soft_bias")
    return [Step(stage, job.shapes["ratio"][0]) for stage, needs in wanted if needs in job.inputs]


def _atmosphere(job: Job) -> list[Step]:
    usual = [] if "met" in job.inputs else [Step(apriori.blend_temperature, job.shapes["met"][1])]
    return [*usual, Step(apriori.lay_levels), Step(apriori.find_apriori)]


def normalise(backend: Backend, tables: Arrays, inputs: Arrays) -> dict[str, NDArray]:
    job = Job(tables, inputs, _intake_sizes(tables))
    return job.run(backend, _normalising(job), "seen_nm", "ratio", "ratio_error")


def atmosphere(backend: Backend, tables: Arrays, inputs: Arrays) -> dict[str, NDArray]:
    job = Job(tables, inputs, _intake_sizes(tables))
    return job.run(backend, _atmosphere(job), *_ATMOSPHERE)


def two_stream_sums(backend: Backend, job: Job) -> NDArray:
    """(pixel, node, SUMS) over the ground."""
    steps = [_RAYS, *_OZONE, Step(transfer.expose_sums, len(job.tables["optics"]))]
    return job.run(backend, steps, "sweep_sums")["sweep_sums"]


def monochromatic(backend: Backend, job: Job) -> tuple[NDArray, NDArray]:
    """`nodes` (pixel, node, NODE_SIZE) and `sensed` over the ground."""
    solved = job.run(backend, [*_SET_UP, *_solve_nodes(job)], "nodes", "sensed")
    return solved["nodes"], solved["sensed"][:, 0]


def simulate(backend: Backend, job: Job) -> NDArray:
    """The weighted Jacobian and residual, (pixel, column, channel)."""
    return job.run(backend, [*_SET_UP, *_forward(job)], "jacobian")["jacobian"].transpose(0, 2, 1)


_CARRIED = "scene", "prior", "state", "progress", "kept"  # from pass to pass
_PREPARED: tuple[str, ...] = (
    *_ATMOSPHERE,
    *_CARRIED,
    "prior_error",
    "wavelength",
    "measured",
    "weight",
    "census",
    "faults",
)
_PREPARED += "reflectivity_radiance", "aerosol_radiance"
_SOLVED: tuple[str, ...] = (
    "solution",
    "errors",
    "kernel",
    "noise_correlation",
    "information",
    "fit",
    "layers",
    "budget",
    "aerosol_index",
)
_SOLVED += "middle_hpa", "bounds_hpa", "bounds_km", "summary"
_SPECTRA = "residual", "ring", "used_weight"
_FETCHED = "scene", "prior", "state", "progress", "apriori", "apriori_error", "census", "faults"


def _preparation(job: Job, spectra: bool) -> Pass:
    steps = [*_normalising(job), Step(screening.screen_channels), Step(screening.average_band, layout.BANDS)]
    return job.program([*steps, *_atmosphere(job), Step(apriori.start_state)], _PREPARED + ("ratio",) * spectra)


def prepared(backend: Backend, job: Job) -> Job:
    """The same job, with what the first pass makes of its inputs on the host, where they can be changed."""
    program = _preparation(job, True)
    made = Job(job.tables, job.inputs, job.sizes).run(backend, program.steps, *_PREPARED, "ratio")
    kept = {name: job.inputs[name] for name in ("slit", "common_mode") if name in job.inputs}
    return profile_job(job.tables, kept | made, job.order[made["faults"][job.order, intake.TOO_FEW] == 0])


def retrieval_pass(job: Job, first: bool, iterations: int, results: Iterable[str]) -> Pass:
    steps = [*_SET_UP, Step(estimation.invert_prior), *([Step(reflectivity.fit_reflectivity)] if first else [])]
    steps += _iteration(job, prefix := ROUGH if first and ROUGH + "optics" in job.tables else "")
    if job.tables[prefix + "controls"][layout.NEAR_MISFIT]:
        steps += [step._replace(who=UNFINISHED) for step in (*_OZONE, *_iteration(job, prefix))]
    steps += [Step(estimation.end_rough_start)] if prefix else []
    steps += [step._replace(who=UNFINISHED) for step in (*_OZONE, *_iteration(job))] * (iterations - 1)
    last = [Step(diagnostics.measure_fit, len(job.tables["windows"]))]
    last += [Step(spikes.find_spikes)] if job.tables["controls"][layout.SPIKE_SIGMAS] else []
    last += [Step(diagnostics.characterise), Step(budget.propagate_errors)]
    last += [Step(reflectivity.index_aerosol), Step(summary.summarise)]
    steps += [step._replace(who=FINISHED) for step in last]
    return job.program(steps, (*_CARRIED, *results), _PREPARED)


def retrieve(backend: Backend, job: Job, spectra: bool, first: bool = True) -> dict[str, NDArray]:
    """Prepare the pixels, unless the job is `prepared`, and iterate each to its end.

    Between passes only `faults` and `progress` leave the processor. Unless this is the `first` call for these pixels,
    the reflectivity is not fitted again.
    """
    results = _SOLVED + _SPECTRA * spectra
    with backend.load(job) as swath:
        if "measured" not in job.inputs:
            swath.run(_preparation(job, spectra), np.arange(job.pixels))
        pending = job.order[swath.fetch("faults")[job.order, intake.TOO_FEW] == 0]
        swath.run(
            retrieval_pass(job, first, 2, results), pending
        )  # most need no more, and the rest are packed together
        while (pending := pending[swath.fetch("progress")[pending, layout.OUTCOME] == layout.RUNNING]).size:
            swath.run(retrieval_pass(job, False, 3, results), pending)
        return {name: swath.fetch(name) for name in (*_FETCHED, *results, *("wavelength", "ratio") * spectra)}
