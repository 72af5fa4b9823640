"""The retrieval for a block of scenes: screen, pack, solve and label."""

from gpuprof.core.arrays import Ranges
from gpuprof.core.labelled import Bundle, Labelled
from gpuprof.core.settings import Settings
from gpuprof.forward import bands, packing, pca, sampling
from gpuprof.forward.problem import Problem
from gpuprof.retrieval.level2 import profiles
from gpuprof_kernels.job import Backend
from gpuprof_kernels.profile import plan


def ranges_nm(settings: Settings) -> Ranges:
    return [*settings.fit.windows_nm, *bands.ranges_nm(settings)]


def retrieve_block(scenes: Labelled, settings: Settings, backend: Backend) -> Bundle:
    """Level 2 variables, on a `pixel` dimension, for standardised scenes."""
    problem = Problem(scenes, settings)
    if settings.forward.correction == "pca":
        solved = pca.retrieve(backend, sampling.for_settings(settings), problem.job(), settings.output.spectra)
    else:
        solved = plan.retrieve(backend, problem.job(), settings.output.spectra)
    product = profiles.assemble(problem, solved)
    product.attrs |= packing.provenance(settings, problem.air.stand_ins, backend.name)
    return product
