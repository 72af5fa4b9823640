"""The retrieval for a block of scenes: screen, pack, solve and label."""

import numpy as np
import xarray as xr

from gpuprof.flags import Reason
from gpuprof.forward import packing, pca, sampling, state
from gpuprof.forward.problem import Problem
from gpuprof.level2 import profiles
from gpuprof.settings import Settings
from gpuprof_kernels import layout, plan
from gpuprof_kernels.job import Backend


def retrieve_block(scenes: xr.Dataset, settings: Settings, backend: Backend) -> xr.Dataset:
    """Level 2 variables, on a `pixel` dimension, for standardised scenes."""
    problem = Problem(scenes, settings)
    if not problem.pixels.size:
        solved = plan.no_results(len(settings.fit.windows_nm), state.slot_count(settings), problem.used.columns.size)
    elif settings.forward.correction == "pca":
        solved = pca.retrieve(backend, sampling.for_settings(settings), problem.job(), settings.output.spectra)
    else:
        solved = plan.retrieve(backend, problem.job(), settings.output.spectra)

    sound = (solved["progress"][:, layout.OUTCOME] != layout.FAILED) & np.isfinite(solved["errors"]).all(axis=(1, 2))
    if not sound.all():
        problem.drop(~sound, Reason.SOLVE_FAILED)
        solved = {name: array[sound] for name, array in solved.items()}
    product = profiles.assemble(problem, solved)
    return product.assign_attrs(packing.provenance(settings, problem.air.stand_ins, backend.name))
