"""Compiling the stages to LLVM functions with C signatures."""

from collections.abc import Sequence
from typing import Any

from numba import cfunc, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuprof_kernels.cpu import DESCRIPTOR, lanes
from gpuprof_kernels.job import EXTENTS, PARAMETERS
from gpuprof_kernels.loops import counted
from gpuprof_kernels.specialise import Stage, specialiser
from gpuprof_kernels.views import View, scratch_of

WORDS = types.CPointer(types.int64)
OPTIONS = {"error_model": "numpy", "_nrt": False, "forceinline": True}
_specialise = specialiser(
    lanes.PRIMITIVES | {"scratch": scratch_of(lanes.Lanes), "range": counted},
    njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS),
)


def _unpacker(stage: Stage) -> Any:
    """An intrinsic that makes the stage's views from descriptors: for each, its address and then its shape."""
    views = []
    for name, kind in PARAMETERS[stage].items():
        dtype = getattr(types, kind.dtype)
        views.append(View(lanes.Lanes(dtype) if kind.per_pixel else dtype, EXTENTS[name], kind.per_pixel))

    def emit(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        made = []
        for i, view in enumerate(views):
            address, *shape = (
                builder.load(builder.gep(args[0], [cgutils.intp_t(i * DESCRIPTOR + k)])) for k in range(view.ndim + 1)
            )
            data = builder.inttoptr(address, context.get_value_type(types.CPointer(view.element)))
            made.append(view.make(context, builder, data, shape))
        return context.make_tuple(builder, signature.return_type, made)

    return intrinsic(lambda typing_context, descriptors: (types.Tuple(views)(descriptors), emit))


def compile_stage(stage: Stage) -> Any:
    """void (descriptors, items): every item of `stage`, for one tile."""
    body, unpack = _specialise(stage), _unpacker(stage)

    def all_items(descriptors: Any, items: int) -> None:
        arrays = unpack(descriptors)
        for item in range(items):
            body(item, types.intp(0), *arrays)

    all_items.__qualname__ = f"all_{stage.__name__}"
    return cfunc(types.void(WORDS, types.int64), **OPTIONS)(all_items)
