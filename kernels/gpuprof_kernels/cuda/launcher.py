"""The CUDA backend: a swath goes to the device once, and stays through every iteration."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuprof_kernels.cuda import compiler
from gpuprof_kernels.cuda.device import Device
from gpuprof_kernels.job import KINDS, PARAMETERS, Job, Pass

_MEMORY_SHARE = 0.7  # of what is free; the driver needs some for the kernels' scratch arrays
_SWATH_PIXELS = 1 << 16  # an OMI orbit is one block
_log = logging.getLogger("gpuprof.kernels")
_turn = threading.Lock()  # one swath on the device at a time, while other threads prepare theirs


def _launch(device: Device, name: str, count: int, items: int, *arguments: Any) -> None:
    grid = -(-count // device.block_threads), min(items, device.grid_items)
    with device.marked(name):
        compiler.kernel(name)[grid, (device.block_threads, 1), device.stream](int(count), int(items), *arguments)


def _out_of_memory(error: Exception) -> bool:
    """CuPy raises a MemoryError; a launch that cannot get its scratch space raises the driver's own."""
    return isinstance(error, MemoryError) or "CUDA_ERROR_OUT_OF_MEMORY" in str(error)


def try_a_kernel(device: Device) -> None:
    """Compile, launch and copy back, so that a broken installation shows before the work starts."""
    values = np.arange(6, dtype="f4").reshape(3, 2)
    # Later passes have few pixels left, which Numba would warn of at each launch.
    warnings.filterwarnings("ignore", "(?s).*will likely result in GPU under-utilization")
    with _turn, device.active():
        pixels, swath, work = device.upload(np.arange(3, dtype="i4")), device.upload(values), device.zeros((2, 3), "f4")
        _launch(device, "gather", 3, 2, device.argument(pixels), 0, (device.argument(swath), device.argument(work)))
        if not np.array_equal(device.download(work), values.T):
            raise RuntimeError("a test kernel gave the wrong answer")


class CudaSwath:
    """Whole-swath arrays on the device, and work arrays for as many pixels as fit beside them."""

    def __init__(self, device: Device, job: Job) -> None:
        self._device, self._job = device, job
        with device.marked("upload"):
            self._tables = {name: device.argument(device.upload(table)) for name, table in job.tables.items()}
            self._arrays = {name: device.upload(array.reshape(job.pixels, -1)) for name, array in job.inputs.items()}
        self._work: dict[str, Any] = {}
        self.batch = 0

    def run(self, program: Pass, pixels: NDArray) -> None:
        device, job = self._device, self._job
        for name in set(program.stores) - set(self._arrays):
            self._arrays[name] = device.zeros((job.pixels, prod(job.shapes[name])), "f4")
        names = {*job.work_arrays(program), "progress"}
        if not self.batch:
            pixel_bytes = sum(prod(job.shapes[name]) * np.dtype(KINDS[name].dtype).itemsize for name in names)
            self.batch = max(min(pixels.size, int(_MEMORY_SHARE * device.free_bytes() / pixel_bytes)), 1)

        listed, first = device.argument(device.upload(pixels.astype("i4"))), 0
        while first < pixels.size:
            count = min(self.batch, pixels.size - first)
            try:
                self._compute(program, names, listed, first, count)
            except Exception as error:
                if not _out_of_memory(error) or self.batch == 1:
                    raise
                self._work.clear()
                self.batch = (self.batch + 1) // 2
                _log.warning("the GPU ran out of memory; trying %d pixels at a time", self.batch)
            else:  # nothing of the swath has changed until now, so a failed batch can be run again
                self._copy("scatter", program.stores, listed, first, count)
                first += count
            if not self._work:  # outside the handler, whose traceback holds on to the arrays
                device.release_unused()

    def _compute(self, program: Pass, names: set[str], listed: Any, first: int, count: int) -> None:
        device = self._device
        for name in names - set(self._work):
            self._work[name] = device.zeros((*self._job.shapes[name], self.batch), KINDS[name].dtype)
        arguments = self._tables | {name: device.argument(array) for name, array in self._work.items()}
        self._copy("gather", program.loads, listed, first, count)
        for stage, items, iterating in program.steps:
            arrays = tuple(arguments[name] for name in ("progress", *PARAMETERS[stage]))
            _launch(device, stage.__name__, count, items, iterating, arrays)

    def _copy(self, kernel: str, names: tuple[str, ...], listed: Any, first: int, count: int) -> None:
        for name in names:
            swath, work = self._arrays[name], self._work[name].reshape(-1, self.batch)
            pair = self._device.argument(swath), self._device.argument(work)
            _launch(self._device, kernel, count, len(work), listed, first, pair)

    def fetch(self, name: str) -> NDArray:
        with self._device.marked("download"):
            return self._device.download(self._arrays[name]).reshape(-1, *self._job.shapes[name])

    def close(self) -> None:
        """Return the memory to the pool before the next swath sizes its batch."""
        for arrays in self._tables, self._arrays, self._work:
            arrays.clear()


class CudaBackend:
    name = "cuda"

    def __init__(self, device: Device) -> None:
        self.device = device

    def block_pixels(self, total: int, threads: int) -> int:
        return _SWATH_PIXELS

    @contextmanager
    def load(self, job: Job) -> Iterator[CudaSwath]:
        with _turn, self.device.active(), closing(CudaSwath(self.device, job)) as swath:
            yield swath
