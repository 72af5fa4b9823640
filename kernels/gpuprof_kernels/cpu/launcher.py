"""The CPU backend. It runs in the calling thread, without the GIL; callers bring their own threads."""

import ctypes
from contextlib import nullcontext
from itertools import accumulate
from math import prod

import numpy as np
from numpy.typing import NDArray

from gpuprof_kernels.cpu import DESCRIPTOR, LANES, machine_code
from gpuprof_kernels.job import KINDS, Job, Pass
from gpuprof_kernels.phases import phase

_CACHE_LINE = 64
_BLOCK_PIXELS = 4096  # enough to hide the cost of Python, and few enough to keep memory small


class CpuSwath:
    """Whole-swath arrays, and one tile of work arrays that stays in cache as the pixels go by."""

    def __init__(self, job: Job) -> None:
        self._job, self._arrays = job, dict(job.inputs)
        self._described = {name: (table.ctypes.data, *table.shape, 0, 0) for name, table in job.tables.items()}
        self._tiles: list[NDArray] = []

    def _add_tiles(self, names: list[str]) -> None:
        sizes = [prod(self._job.shapes[name]) * LANES * np.dtype(KINDS[name].dtype).itemsize for name in names]
        starts = list(accumulate((size + -size % _CACHE_LINE for size in sizes), initial=0))
        self._tiles.append(memory := np.zeros(starts[-1] + _CACHE_LINE, "u1"))
        first = memory.ctypes.data + -memory.ctypes.data % _CACHE_LINE
        self._described |= {name: (first + start, *self._job.shapes[name], 0, 0) for name, start in zip(names, starts)}

    def run(self, program: Pass, pixels: NDArray) -> None:
        job, addresses, described = self._job, machine_code.addresses(), self._described
        self._add_tiles([name for name in job.work_arrays(program) if name not in described])
        for name in program.stores:
            if name not in self._arrays:
                self._arrays[name] = np.empty((job.pixels, *job.shapes[name]), "f4")

        descriptors = {
            step: np.array([described[name][:DESCRIPTOR] for name in job.arguments(step)], "i8")
            for step in set(program.steps)
        }
        steps = np.array(
            [(addresses[s.stage.__name__], descriptors[s].ctypes.data, s.items, s.who) for s in program.steps],
            "i8",
        )
        copies = np.array(
            [
                (self._arrays[n].ctypes.data, described[n][0], prod(job.shapes[n]))
                for n in program.loads + program.stores
            ],
            "i8",
        )
        pixels = np.ascontiguousarray(pixels, "i8")
        with phase("kernels"):
            ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)(addresses[machine_code.TILE_LOOP])(
                *(pixels.ctypes.data, pixels.size, steps.ctypes.data, len(steps)),
                *(copies.ctypes.data, len(program.loads), len(program.stores), described.get("progress", [0])[0]),
            )

    def fetch(self, name: str) -> NDArray:
        return self._arrays[name]


class CpuBackend:
    name = "cpu"

    def block_pixels(self, total: int, threads: int) -> int:
        return min(_BLOCK_PIXELS, max(-(-total // threads), 128))

    def load(self, job: Job) -> nullcontext[CpuSwath]:
        return nullcontext(CpuSwath(job))
