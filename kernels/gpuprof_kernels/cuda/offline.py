"""Compiling the kernels for a GPU that is not there, for tests and estimates. It needs a CUDA extra."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

from cuda.pathfinder import find_nvidia_binary_utility

from gpuprof_kernels.cuda import compiler

Capability = tuple[int, int]


class Assembly(NamedTuple):
    ptx: str
    registers: int
    stack_bytes: int  # of each thread: scratch arrays and spills
    spill_bytes: int


@contextmanager
def pretended_gpu(capability: Capability) -> Iterator[None]:
    """Answer Numba's questions about the current device, and let it link kernels without loading them."""
    device = SimpleNamespace(compute_capability=capability)
    with (
        patch("numba.cuda.dispatcher.get_current_device", lambda: device),
        patch("numba.cuda.get_current_device", lambda: device),
        patch("numba.cuda.cudadrv.devices.get_context", lambda: SimpleNamespace(device=device)),
        patch("numba.cuda.dispatcher._Kernel.bind", lambda kernel: kernel.library.get_cubin()),
    ):
        yield


@cache
def dispatcher(name: str) -> Any:
    """The kernel exactly as the launcher builds it."""
    with pretended_gpu((8, 0)):
        return compiler.build(name)


def assemble(name: str, capability: Capability) -> Assembly:
    (kernel,) = dispatcher(name).overloads.values()
    return run_ptxas(kernel.inspect_asm((*capability, "a" if capability >= (9, 0) else "")))  # as Numba chooses


def run_ptxas(ptx: str) -> Assembly:
    if not (ptxas := find_nvidia_binary_utility("ptxas")):
        raise RuntimeError("ptxas was not found; install gpuprof with its `cuda12` or `cuda13` extra")
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_text(ptx)
        (target,) = re.findall(r"^\.target (\w+)", ptx, re.MULTILINE)
        done = subprocess.run(
            [ptxas, "-v", f"-arch={target}", "kernel.ptx"], cwd=folder, capture_output=True, text=True
        )
    if done.returncode:
        raise RuntimeError(f"{ptxas} failed: {done.stderr}")
    units = "registers", "bytes stack frame", "bytes spill stores"
    return Assembly(ptx, *(max(map(int, re.findall(rf"(\d+) {unit}", done.stdout + done.stderr))) for unit in units))
