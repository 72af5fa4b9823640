"""What a launcher is given: the stages it must know, a job's arrays, and passes over them."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpuprof_kernels.primitives import Extents
from gpuprof_kernels.profile import shapes as profile_shapes
from gpuprof_kernels.specialise import Stage, array_parameters
from gpuprof_kernels.stages import (
    apriori,
    budget,
    correction,
    diagnostics,
    estimation,
    geometry,
    n_values,
    normalising,
    plume,
    profile,
    reflectivity,
    screening,
    spectrum,
    spikes,
    summary,
    total_column,
    total_tables,
    transfer,
)
from gpuprof_kernels.total_ozone import shapes as total_shapes

Arrays = Mapping[str, NDArray]

STAGES: tuple[Stage, ...] = (
    normalising.normalise,
    normalising.calibrate,
    screening.screen_channels,
    screening.average_band,
    apriori.blend_temperature,
    apriori.lay_levels,
    apriori.find_apriori,
    apriori.start_state,
    geometry.trace_rays,
    geometry.describe_layers,
    correction.look_up,
    estimation.invert_prior,
    profile.spread_ozone,
    profile.sum_paths,
    plume.place_plume,
    reflectivity.fit_reflectivity,
    transfer.solve_nodes,
    transfer.expose_sums,
    spectrum.refine,
    spectrum.convolve,
    spikes.drop_spikes,
    estimation.sum_normal,
    estimation.take_step,
    estimation.end_rough_start,
    diagnostics.characterise,
    diagnostics.measure_fit,
    spikes.find_spikes,
    budget.propagate_errors,
    reflectivity.index_aerosol,
    summary.summarise,
    n_values.measure_channel,
    n_values.average_temperature,
    total_tables.weigh_nodes,
    total_tables.look_up_radiance,
    total_tables.look_up_paths,
    total_column.match_radiances,
    total_column.correct_column,
)
PARAMETERS = {stage: array_parameters(stage) for stage in STAGES}
KINDS = {name: kind for parameters in PARAMETERS.values() for name, kind in parameters.items()}
EXTENTS: dict[str, Extents] = {name: ("any",) * kind.ndim for name, kind in KINDS.items()}
EXTENTS |= profile_shapes.EXTENTS | total_shapes.EXTENTS
EVERYONE, UNFINISHED, FINISHED = range(3)  # whom a step is for; others in their tile may be run too


class Step(NamedTuple):
    stage: Stage
    items: int = 1
    who: int = EVERYONE
    prefix: str = ""  # the job's tables whose names start with this, such as "rough/", stand in for the plain ones


@dataclass(frozen=True)
class Pass:
    """Load a pixel's arrays, take it through `steps`, and store its results."""

    steps: tuple[Step, ...]
    loads: tuple[str, ...]
    stores: tuple[str, ...]


class Swath(Protocol):
    """Pixels held by a processor."""

    def run(self, program: Pass, pixels: NDArray) -> None:
        """Run the listed pixels; neighbours in the list should have like wavelengths."""

    def fetch(self, name: str) -> NDArray:
        """An array, pixel first, on the host."""


class Backend(Protocol):
    name: str

    def block_pixels(self, total: int, threads: int) -> int:
        """How many of `total` pixels a job should hold."""

    def load(self, job: "Job") -> AbstractContextManager[Swath]: ...


class Job:
    """Tables common to all pixels, float32 `inputs` with the pixel first, and the `sizes` that EXTENTS names.

    `order` lists the pixels to run, by default all. Those left out may hold anything, and so will their results.
    """

    def __init__(
        self, tables: Arrays, inputs: Arrays, sizes: Mapping[str, int] = {}, order: NDArray | None = None
    ) -> None:
        self.tables = {
            name: np.ascontiguousarray(array, KINDS[name.split("/")[-1]].dtype) for name, array in tables.items()
        }
        self.inputs = {name: np.ascontiguousarray(array, "f4") for name, array in inputs.items()}
        (self.pixels,) = {len(array) for array in self.inputs.values()}
        self.order = np.arange(self.pixels) if order is None else order
        self.sizes, given = sizes, {name: array.shape[1:] for name, array in self.inputs.items()}
        self.shapes = {
            name: tuple(n if isinstance(n, int) else sizes[n] for n in extents)
            for name, extents in EXTENTS.items()
            if all(isinstance(n, int) or n in sizes for n in extents)
        } | given
        for name, shape in (given | {name: table.shape for name, table in self.tables.items()}).items():
            wanted = EXTENTS.get(name.split("/")[-1], shape)
            if len(wanted) != len(shape) or any(isinstance(n, int) and n != size for n, size in zip(wanted, shape)):
                raise ValueError(f"`{name}` has shape {shape}, and the stages are compiled for {wanted}")

    def arguments(self, step: Step) -> tuple[str, ...]:
        """The names of the arrays that a step is given."""
        return tuple(step.prefix * (step.prefix + name in self.tables) + name for name in PARAMETERS[step.stage])

    def work_arrays(self, program: Pass) -> list[str]:
        """The per-pixel arrays that a pass touches. Launchers start them at zero."""
        names = dict.fromkeys(name for step in program.steps for name in PARAMETERS[step.stage])
        return [name for name in names if KINDS[name].per_pixel]

    def program(self, steps: Iterable[Step], stores: Iterable[str], held: Iterable[str] = ()) -> Pass:
        """Of the inputs, the arrays `held` from earlier passes and `stores`, it moves those that the steps use."""
        steps = tuple(steps)
        used = self.work_arrays(Pass(steps, (), ()))
        return Pass(
            steps,
            tuple(name for name in dict.fromkeys([*self.inputs, *held]) if name in used),
            tuple(name for name in dict.fromkeys(stores) if name in used),
        )

    def run(self, backend: Backend, steps: Iterable[Step], *results: str) -> dict[str, NDArray]:
        """One pass."""
        with backend.load(self) as swath:
            swath.run(self.program(steps, results), self.order)
            return {name: swath.fetch(name) for name in results}
