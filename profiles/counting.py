"""Exact operation and byte counts of the stages, from running their one source on numbers that count."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import gpuprof
from gpuprof import scenes, settings, synthetic
from gpuprof.forward.problem import Problem
from gpuprof_kernels import plan
from gpuprof_kernels.job import KINDS, PARAMETERS, Job, Pass
from gpuprof_kernels.specialise import specialiser

_FLOPS = {"exp": 15, "log": 13, "sqrt": 1}  # of the CPU's polynomials; a GPU's are alike


@dataclass
class Count:
    """For one pixel. Bytes are those of per-pixel arrays: all that the source names, and each word once only."""

    flops_32: int = 0
    flops_64: int = 0
    bytes_named: int = 0
    bytes_distinct: int = 0


_now = Count()


class _Number:
    """A value that depends on the pixel."""

    __array_ufunc__ = None  # so that NumPy's scalars leave the arithmetic to this class

    def __init__(self, value: Any, flops: int = 0) -> None:
        self.value = value
        if np.result_type(value) == np.float64:
            _now.flops_64 += flops
        else:
            _now.flops_32 += flops

    def __neg__(self) -> "_Number":
        return _Number(-self.value)

    def __abs__(self) -> "_Number":
        return _Number(abs(self.value))

    def __int__(self) -> int:
        return int(self.value)


def _plain(x: Any) -> Any:
    return x.value if isinstance(x, _Number) else x


def _define(name: str) -> None:
    function = getattr(operator, name)
    if name in ("add", "sub", "mul", "truediv"):
        setattr(_Number, f"__{name}__", lambda x, y: _Number(function(x.value, _plain(y)), 1))
        setattr(_Number, f"__r{name}__", lambda x, y: _Number(function(y, x.value), 1))
    else:
        setattr(_Number, f"__{name}__", lambda x, y: function(x.value, _plain(y)))


for _name in "add", "sub", "mul", "truediv", "lt", "le", "gt", "ge", "eq":
    _define(_name)


class _Array:
    def __init__(self, values: np.ndarray) -> None:
        self.values, self.shape = values, values.shape
        self.touched: set[Any] = set()
        self.accesses = 0

    def __getitem__(self, index: Any) -> _Number:
        self.accesses += 1
        self.touched.add(index)
        return _Number(self.values[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.accesses += 1
        self.touched.add(index)
        self.values[index] = _plain(value)


def _counted(function: Callable[..., Any], flops: int) -> Callable[[Any], _Number]:
    return lambda x: _Number(function(_plain(x)), flops)


_PRIMITIVES: dict[str, Any] = {name: _counted(getattr(np, name), flops) for name, flops in _FLOPS.items()}
_PRIMITIVES |= {"wide": _counted(np.float64, 0), "narrow": _counted(np.float32, 0)}
_PRIMITIVES["scratch"] = lambda shape, dtype: _Array(np.zeros(shape, dtype))


def count_pass(job: Job, program: Pass | None = None) -> dict[str, Count]:
    """Each stage's work for the job's first pixel, by default in the profile retrieval's first iteration."""
    global _now
    program, specialise = program or plan.retrieval_pass(job, True, 1, ()), specialiser(_PRIMITIVES, lambda f: f)
    work = {name: np.zeros((*job.shapes[name], 1), KINDS[name].dtype) for name in job.work_arrays(program)}
    work |= {name: job.inputs[name][0][..., None].copy() for name in program.loads}
    counts = {}
    for stage, items, *_ in program.steps:
        _now = counts[stage.__name__] = Count()
        arrays = {name: _Array(work[name]) for name in PARAMETERS[stage] if name in work}
        for item in range(items):
            specialise(stage)(item, 0, *((job.tables | arrays)[name] for name in PARAMETERS[stage]))
        _now.bytes_named = sum(array.accesses * array.values.itemsize for array in arrays.values())
        _now.bytes_distinct = sum(len(array.touched) * array.values.itemsize for array in arrays.values())
    return counts


def typical_job(pixels: int, preset: str) -> Job:
    """Simulated OMI-like pixels of four rows, as the kernels get them."""
    swath = synthetic.add_noise(gpuprof.simulate(synthetic.swath(pixels // 4, 4), backend="cpu"))
    return Problem(scenes.standardise(swath, "swath"), settings.load(preset=preset)).job()
