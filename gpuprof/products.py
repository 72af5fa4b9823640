"""What can be retrieved from measured spectra. The pipeline treats every product alike."""

from collections.abc import Callable
from typing import NamedTuple

import xarray as xr

from gpuprof.forward.measurement import REFLECTIVITY_RANGE_NM
from gpuprof.retrieval import retrieve_block
from gpuprof.settings import Settings


class Product(NamedTuple):
    label: str  # in the names of its files
    ranges_nm: Callable[[Settings], list[tuple[float, float]]]  # the wavelengths that it reads
    model: Callable[..., xr.Dataset]  # (scenes, settings, backend), for a block of standardised scenes


PROFILE = Product("O3PROF", lambda settings: [*settings.fit.windows_nm, REFLECTIVITY_RANGE_NM], retrieve_block)
PRODUCTS = {"profile": PROFILE}
