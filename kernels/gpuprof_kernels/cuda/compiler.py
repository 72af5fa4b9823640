"""The CUDA kernels, and the signatures with which they are compiled and launched."""

import math
from functools import cache
from typing import Any

from numba import cuda, types

from gpuprof_kernels.cuda.device import simulated
from gpuprof_kernels.job import KINDS, PARAMETERS, STAGES
from gpuprof_kernels.layout import OUTCOME
from gpuprof_kernels.primitives import Kind
from gpuprof_kernels.specialise import Stage, specialiser
from gpuprof_kernels.stages.estimation import RUNNING

_STAGES = {stage.__name__: stage for stage in STAGES}
NAMES = (*_STAGES, "gather", "scatter")


def _array(kind: Kind) -> Any:
    return types.Array(getattr(types, kind.dtype), kind.ndim + kind.per_pixel, "C")


@cache
def _specialiser() -> Any:
    if simulated():  # which runs the primitives as they are written
        return lambda stage: stage
    scratch = cuda.jit(device=True, inline="always")(lambda shape, dtype: cuda.local.array(shape, dtype))
    primitives = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "scratch": scratch}
    return specialiser(primitives, cuda.jit(device=True, forceinline=True))


def _stage_kernel(stage: Stage) -> Any:
    body = _specialiser()(stage)

    def kernel(count: int, items: int, iterating: bool, arrays: Any) -> None:
        """`arrays` are `progress` and then the stage's own."""
        p, first = cuda.grid(2)
        if p < count and not (iterating and arrays[0][OUTCOME, p] != RUNNING):
            item = first
            while item < items:
                body(item, p, *arrays[1:])
                item += cuda.gridDim.y

    kernel.__name__ = kernel.__qualname__ = stage.__name__
    return kernel


def gather(count: int, items: int, pixels: Any, first: int, arrays: Any) -> None:
    """Copy pixels[first:first + count] of a swath's array, pixel first, to a work array, pixel last."""
    (p, item), (swath, work) = cuda.grid(2), arrays
    while p < count and item < items:
        work[item, p] = swath[pixels[first + p], item]
        item += cuda.gridDim.y


def scatter(count: int, items: int, pixels: Any, first: int, arrays: Any) -> None:
    """The reverse of `gather`."""
    (p, item), (swath, work) = cuda.grid(2), arrays
    while p < count and item < items:
        swath[pixels[first + p], item] = work[item, p]
        item += cuda.gridDim.y


def source(name: str) -> tuple[Any, tuple[Any, ...]]:
    """A kernel's Python function and its argument types."""
    if name in _STAGES:
        kinds = KINDS["progress"], *PARAMETERS[_STAGES[name]].values()
        arrays = types.Tuple([_array(kind) for kind in kinds])
        return _stage_kernel(_STAGES[name]), (types.int64, types.int64, types.boolean, arrays)
    pair = types.UniTuple(types.float32[:, ::1], 2)
    return {"gather": gather, "scatter": scatter}[name], (types.int64, types.int64, types.int32[::1], types.int64, pair)


@cache
def kernel(name: str) -> Any:
    """Compiled for the current device. The signature is fixed, so a launch with other types is an error."""
    function, signature = source(name)
    return cuda.jit(function) if simulated() else cuda.jit(signature)(function)
