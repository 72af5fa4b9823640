"""The compiled loop that takes a swath's pixels through a pass, a tile at a time."""

import platform
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import cfunc, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuprof_kernels.cpu import LANES
from gpuprof_kernels.cpu.compiler import OPTIONS, WORDS
from gpuprof_kernels.job import EVERYONE, UNFINISHED
from gpuprof_kernels.profile.layout import OUTCOME, RUNNING

_FLOATS = types.CPointer(types.float32)
_VECTOR, _MASK = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_FLUSH_DENORMALS = 0x8040  # light that cannot reach the ground underflows, which Intel's cores take slowly


@intrinsic
def _floats_at(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(_FLOATS))

    return _FLOATS(types.int64), emit


@intrinsic
def _call_stage(typing_context: Any, address: Any, descriptors: Any, items: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> None:
        words = context.get_value_type(WORDS)
        function = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [words, args[2].type]).as_pointer())
        builder.call(function, [builder.inttoptr(args[1], words), args[2]])

    return types.void(types.int64, types.int64, types.int64), emit


@intrinsic
def _swap_float_mode(typing_context: Any, keep: Any, add: Any) -> Any:
    """Set x86's control word to (old & keep) | add, and return the old one. Other processors need nothing."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        if platform.machine() not in ("x86_64", "AMD64"):
            return args[1]
        word = cgutils.alloca_once(builder, cgutils.int32_t)
        kind = ir.FunctionType(ir.VoidType(), [word.type])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [word])
        old = builder.load(word)
        builder.store(builder.or_(builder.and_(old, args[0]), args[1]), word)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [word])
        return old

    return types.int32(types.int32, types.int32), emit


@intrinsic
def _transpose(typing_context: Any, rows: Any, tile: Any, first: Any, inward: Any) -> Any:
    """Move LANES values, from `first` on, between LANES pixels' `rows` (addresses) and a tile, by way of registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> None:
        def vector_at(address: Any, index: Any) -> Any:
            return builder.inttoptr(builder.add(address, builder.mul(index, cgutils.intp_t(4))), _VECTOR.as_pointer())

        addresses, tile, first, _ = args
        in_rows = [vector_at(builder.load(builder.gep(addresses, [cgutils.intp_t(k)])), first) for k in range(LANES)]
        start = builder.mul(first, cgutils.intp_t(LANES))
        in_tile = [vector_at(tile, builder.add(start, cgutils.intp_t(k * LANES))) for k in range(LANES)]
        sources, targets = (in_rows, in_tile) if inward.literal_value else (in_tile, in_rows)
        square = [builder.load(source, align=4) for source in sources]
        for side in (LANES >> k for k in range(1, LANES.bit_length())):  # swap ever smaller blocks across the diagonal
            upper = [k - side + LANES if k & side else k for k in range(LANES)]
            masks = [ir.Constant(_MASK, [k + shift for k in upper]) for shift in (0, side)]
            square = [
                builder.shuffle_vector(square[k & ~side], square[k | side], masks[bool(k & side)]) for k in range(LANES)
            ]
        for vector, target in zip(square, targets):
            builder.store(vector, target, align=4)

    return (types.void(rows, tile, types.int64, inward), emit) if isinstance(inward, types.Literal) else None


@intrinsic
def _addresses(typing_context: Any) -> Any:
    return WORDS(), lambda context, builder, signature, args: cgutils.alloca_once(builder, cgutils.intp_t, LANES)


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
def _copy(pixels: Any, first: int, count: int, swath: int, tile: int, size: int, inward: bool) -> None:
    rows = _addresses()
    for lane in range(LANES):
        rows[lane] = swath + 4 * size * pixels[min(first + lane, count - 1)]
    if size >= LANES:
        for start in range(0, size, LANES):  # the last square overlaps the one before
            if inward:
                _transpose(rows, tile, min(start, size - LANES), True)
            else:
                _transpose(rows, tile, min(start, size - LANES), False)
        return
    for lane in range(LANES):
        for i in range(size):
            if inward:
                _floats_at(tile)[i * LANES + lane] = _floats_at(rows[lane])[i]
            else:
                _floats_at(rows[lane])[i] = _floats_at(tile)[i * LANES + lane]


def _run_tiles(
    pixels: Any, count: int, steps: Any, step_count: int, copies: Any, loads: int, stores: int, progress: int
) -> None:
    """Take `count` pixels through a pass, a tile at a time.

    A step is (function, descriptors, items, who). A copy is (swath array, tile array, size):
    first the loads, then the stores. The last tile is filled up with its last pixel.
    """
    mode = _swap_float_mode(-1, _FLUSH_DENORMALS)
    for first in range(0, count, LANES):
        for k in range(0, 3 * loads, 3):
            _copy(pixels, first, count, copies[k], copies[k + 1], copies[k + 2], True)
        for k in range(0, 4 * step_count, 4):
            wanted = steps[k + 3] == EVERYONE
            for lane in range(LANES):
                wanted = wanted or (_floats_at(progress)[OUTCOME * LANES + lane] == RUNNING) == (
                    steps[k + 3] == UNFINISHED
                )
            if wanted:
                _call_stage(steps[k], steps[k + 1], steps[k + 2])
        for k in range(3 * loads, 3 * (loads + stores), 3):
            _copy(pixels, first, count, copies[k], copies[k + 1], copies[k + 2], False)
    _swap_float_mode(0, mode)


def compiled() -> Any:
    word = types.int64
    return cfunc(types.void(WORDS, word, WORDS, word, WORDS, word, word, word), **OPTIONS)(_run_tiles)
