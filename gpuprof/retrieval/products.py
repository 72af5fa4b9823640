"""What can be made of scenes. The pipeline treats every product alike."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from gpuprof.core.arrays import Ranges
from gpuprof.core.labelled import Labelled
from gpuprof.core.settings import Settings
from gpuprof.retrieval import profile
from gpuprof.retrieval.simulation import simulate_block
from gpuprof.retrieval.total_ozone import retrieval as total_ozone


class Product(NamedTuple):
    label: str  # in the names of its files
    model: Callable[..., Labelled]  # (scenes, settings, backend), for a block of standardised scenes
    ranges_nm: Callable[[Settings], Ranges] | None = None  # the measured wavelengths that it reads, if any
    is_calibrated: Callable[[Settings, Mapping[str, Any]], bool] = lambda settings, attrs: "calibration_soft" in attrs
    tailor: Callable[[Settings], Settings] = lambda settings: settings  # turns off what does not apply to it
    takes_raw: bool = False  # whether its model normalises Level 1b itself


PROFILE = Product("O3PROF", profile.retrieve_block, profile.ranges_nm, takes_raw=True)
TOTAL_OZONE = Product(
    "O3TOT", total_ozone.retrieve_block, total_ozone.ranges_nm, total_ozone.is_calibrated, total_ozone.tailor
)
PRODUCTS = {"profile": PROFILE, "total-ozone": TOTAL_OZONE}


def simulation(jacobians: bool) -> Product:
    return Product("scenes", partial(simulate_block, jacobians=jacobians))
