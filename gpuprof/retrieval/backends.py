"""Choosing the processor."""

import logging
import os
from typing import NamedTuple

from gpuprof.core.errors import GpuprofError, InputError
from gpuprof_kernels.cpu.launcher import CpuBackend
from gpuprof_kernels.cuda import choice, device, driver, kernel_cache
from gpuprof_kernels.job import Backend

BACKENDS = ("auto", "cpu", "cuda")
# Estimates, in seconds. A GPU is taken to spare a job all its kernels' time, and none of the host's.
_KERNELS_S = {"O3PROF": 50e-6, "O3TOT": 8e-6, "scenes": 30e-6}  # for a pixel on one core, by the product's label
_START_S, _COMPILE_S = 3.0, 60.0
_log = logging.getLogger(__name__)
_forgone_s = 0.0  # what a GPU would have spared this process so far


class DeviceError(GpuprofError):
    """A GPU failed at its work. After some errors CUDA fails every later call of the process."""


class UnfitGpuError(GpuprofError):
    """There is a GPU, and the packages for it, but it is full, taken or faulty."""


class Size(NamedTuple):
    """Of a job."""

    pixels: int
    product: str = "O3PROF"
    threads: int | None = None


def usable_cores() -> int:
    """Those that this process may run on, which on a cluster are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _why_not_worth_starting(size: Size) -> str | None:
    """Earlier jobs count too, so that a loop over small ones comes to use the GPU."""
    global _forgone_s
    if choice.tenancy() or device.simulated():
        return None
    driver.cuda_version()  # the lack of a driver is the better reason
    cores = usable_cores()
    if isinstance(size.threads, int) and size.threads > 0:  # the pipeline refuses others
        cores = min(cores, size.threads)
    _forgone_s += size.pixels * _KERNELS_S.get(size.product, _KERNELS_S["O3PROF"]) / cores
    if _forgone_s < _START_S:
        return f"starting CUDA would take longer than it saves on {size.pixels:,} pixels"
    if _forgone_s < _START_S + _COMPILE_S and not kernel_cache.is_filled():
        return "compiling for the GPU would take longer than it saves; one run with the cuda backend does it for good"
    return None


def choose(name: str, size: Size | None = None) -> Backend:
    """`auto` takes a working GPU, never the simulator, unless a job of this `size` would not repay starting it."""
    if name not in BACKENDS:
        raise InputError(f"the backend must be one of {', '.join(BACKENDS)}, not {name!r}")
    if name == "cpu":
        return CpuBackend()
    try:
        if name == "auto" and size and (reason := _why_not_worth_starting(size)):
            _log.info("backend: cpu (%s)", reason)
            return CpuBackend()
        gpu = choice.open_device(allow_simulator=name == "cuda")
    except driver.NoDeviceError as error:
        if name == "cuda":
            kind = UnfitGpuError if isinstance(error, choice.UnfitError) else GpuprofError
            raise kind(f"the cuda backend cannot run: {error}") from error
        # A GPU that is there and goes unused is worth a warning.
        level = logging.INFO if isinstance(error, driver.NoHardwareError) else logging.WARNING
        _log.log(level, "backend: cpu (%s)", error)
        return CpuBackend()
    from gpuprof_kernels.cuda.launcher import CudaBackend

    _log.info("backend: cuda on %s", gpu.description)
    return CudaBackend(gpu, DeviceError)
