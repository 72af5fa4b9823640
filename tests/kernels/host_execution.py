"""Running on the CPU the LLVM code that numba-cuda hands to NVIDIA's compiler, thread after thread.

Unlike the simulator, this tries numba-cuda's typing of the stages, the launch's geometry and the passing of
arguments. No stage uses barriers or shared memory, so the order of the threads is free.
"""

import ctypes
import re
from functools import cache

import llvmlite.binding as llvm
import numpy as np

from gpuprof_kernels.cpu.machine_code import target_machine

_REGISTERS = [f"{name}.{axis}" for name in ("tid", "ctaid", "ntid", "nctaid") for axis in "xyz"]
_LIBDEVICE = re.compile(r'@"__nv_(\w+)"')  # the C library has these under the same names

# `run` counts through the threads of the grid, setting the first six registers from the last six.
_THREAD_LOOP = """
@registers = internal global [12 x i32] zeroinitializer
{readers}
declare void @"{entry}"({types})
define void @run(ptr %sizes, i32 %left.0, ptr %words) {{
start:
{loads}
  br label %loop
loop:
  %thread = phi i32 [0, %start], [%next, %loop]
  %rest.0 = add i32 %thread, 0
{digits}
  call void @"{entry}"({arguments})
  %next = add i32 %thread, 1
  %more = icmp ult i32 %next, %left.0
  br i1 %more, label %loop, label %done
done:
  ret void
}}
"""
_READER = """define i32 @"sreg.{name}"() {{
  %value = load i32, ptr getelementptr (i32, ptr @registers, i32 {k})
  ret i32 %value
}}"""
_LOAD = """  %at.{k} = getelementptr i64, ptr %words, i32 {k}
  %word.{k} = load {kind}, ptr %at.{k}"""
_DIGIT = """  %size.at.{k} = getelementptr i32, ptr %sizes, i32 {k}
  %size.{k} = load i32, ptr %size.at.{k}
  %digit.{k} = urem i32 %rest.{k}, %size.{k}
  %rest.{following} = udiv i32 %rest.{k}, %size.{k}
  store i32 %digit.{k}, ptr getelementptr (i32, ptr @registers, i32 {k})
  store i32 %size.{k}, ptr getelementptr (i32, ptr @registers, i32 {size_register})"""


def _parse(source):
    source = re.sub(r"^(target|!nvvm).*$", "", source, flags=re.MULTILINE)
    return llvm.parse_assembly(_LIBDEVICE.sub(r"@\1", source.replace("llvm.nvvm.read.ptx.sreg", "sreg")))


class HostKernel:
    def __init__(self, library):
        module, *others = map(_parse, dict.fromkeys(library.llvm_strs))
        for other in others:
            module.link_in(other)
        entry = library._entry_name
        self.parameters = kinds = [str(argument.type) for argument in module.get_function(entry).arguments]
        assert set(kinds) <= {"i64", "ptr"}
        loop = _THREAD_LOOP.format(
            entry=entry,
            types=", ".join(kinds),
            arguments=", ".join(f"{kind} %word.{k}" for k, kind in enumerate(kinds)),
            readers="\n".join(_READER.format(name=name, k=k) for k, name in enumerate(_REGISTERS)),
            loads="\n".join(_LOAD.format(k=k, kind=kind) for k, kind in enumerate(kinds)),
            digits="\n".join(_DIGIT.format(k=k, following=k + 1, size_register=k + 6) for k in range(6)),
        )
        module.link_in(llvm.parse_assembly(loop))
        machine = target_machine(llvm.get_process_triple(), "", "")
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        for function in module.functions:
            if not function.is_declaration and function.name != "run":
                function.linkage = "internal"
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
        passes.getModulePassManager().run(module, passes)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int32, ctypes.c_void_p)
        self._run = signature(self._engine.get_function_address("run"))

    def __call__(self, grid, block, words):
        sizes, words = np.array([*block, *grid], "i4"), np.array(words, "i8")
        assert words.size == len(self.parameters)
        self._run(sizes.ctypes.data, int(sizes.prod()), words.ctypes.data)


host_kernel = cache(HostKernel)
