"""Arrays as the CPU's stages see them: a bare pointer and a shape, with no reference counting."""

import operator
from collections.abc import Sequence
from math import prod
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model

from gpuprof_kernels.cpu import DESCRIPTOR
from gpuprof_kernels.cpu.lanes import Lanes, is_number
from gpuprof_kernels.primitives import Kind


class View(types.Type):
    """`indices` exceeds `ndim` by one for a per-pixel array: its pixel index is there, but unused."""

    def __init__(self, element: Any, ndim: int, indices: int) -> None:
        self.element, self.ndim, self.indices = element, ndim, indices
        super().__init__(f"View({element}, {ndim}, {indices})")

    @classmethod
    def of(cls, kind: Kind) -> "View":
        dtype = getattr(types, kind.dtype)
        return cls(Lanes(dtype) if kind.per_pixel else dtype, kind.ndim, kind.ndim + kind.per_pixel)

    def accepts(self, index: Any) -> bool:
        parts = list(index) if isinstance(index, types.BaseTuple) else [index]
        return len(parts) == self.indices and all(isinstance(part, types.Integer) for part in parts)


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        members = [("data", types.CPointer(view.element)), ("shape", types.UniTuple(types.intp, view.ndim))]
        super().__init__(manager, view, members)


make_attribute_wrapper(View, "shape", "shape")


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Sequence[Any], keywords: Any) -> Any:
        return args[0].element(*args) if isinstance(args[0], View) and args[0].accepts(args[1]) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Sequence[Any], keywords: Any) -> Any:
        view, index, value = args
        fits = isinstance(view, View) and view.accepts(index) and is_number(value)
        return types.void(view, index, view.element) if fits else None


def _address(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
    kind, index = signature.args[:2]
    view = cgutils.create_struct_proxy(kind)(context, builder, args[0])
    parts = zip(cgutils.unpack_tuple(builder, args[1]), index) if kind.indices > 1 else [(args[1], index)]
    offset = cgutils.intp_t(0)
    for size, (part, part_kind) in zip(cgutils.unpack_tuple(builder, view.shape), parts):
        offset = builder.add(builder.mul(offset, size), context.cast(builder, part, part_kind, types.intp))
    return builder.gep(view.data, [offset], inbounds=True)


@lower_builtin(operator.getitem, View, types.Any)
def _load(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
    return builder.load(_address(context, builder, signature, args), align=4)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
    builder.store(args[2], _address(context, builder, signature, args), align=4)
    return context.get_dummy_value()


def _pack(context: Any, builder: Any, kind: View, data: Any, shape: Sequence[Any]) -> Any:
    view = cgutils.create_struct_proxy(kind)(context, builder)
    view.data, view.shape = data, cgutils.pack_array(builder, shape)
    return view._getvalue()


@intrinsic(prefer_literal=True)
def scratch(typing_context: Any, shape: Any, dtype: Any) -> Any:
    parts = list(shape) if isinstance(shape, types.BaseTuple) else [shape]
    if not all(isinstance(part, types.IntegerLiteral) for part in parts):
        return None
    sizes = [part.literal_value for part in parts]
    kind = View(Lanes(dtype.instance_type), len(sizes), len(sizes))

    def emit(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        with builder.goto_entry_block():
            data = builder.alloca(context.get_value_type(kind.element), prod(sizes))
        return _pack(context, builder, kind, data, [cgutils.intp_t(size) for size in sizes])

    return kind(shape, dtype), emit


def unpacker(kinds: Sequence[Kind]) -> Any:
    """An intrinsic that makes a tuple of views from descriptors: for each, its address and then its shape."""
    views = types.Tuple([View.of(kind) for kind in kinds])

    def emit(context: Any, builder: Any, signature: Any, args: Sequence[Any]) -> Any:
        made = []
        for i, view in enumerate(views):
            address, *shape = (
                builder.load(builder.gep(args[0], [cgutils.intp_t(i * DESCRIPTOR + k)])) for k in range(view.ndim + 1)
            )
            data = builder.inttoptr(address, context.get_value_type(types.CPointer(view.element)))
            made.append(_pack(context, builder, view, data, shape))
        return context.make_tuple(builder, views, made)

    return intrinsic(lambda typing_context, descriptors: (views(descriptors), emit))
