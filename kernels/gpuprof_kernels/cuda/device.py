"""Device memory, streams and profiler ranges: CuPy's on a GPU, NumPy's in Numba's simulator."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib import import_module
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

_INSTALL = "install gpuprof with its `cuda12` or `cuda13` extra"


class NoDeviceError(RuntimeError):
    """Why no GPU can be used."""


class Device(Protocol):
    description: str
    block_threads: int
    grid_items: int  # the most blocks along the items; each thread strides over the rest
    stream: Any  # for Numba's launches

    def active(self) -> AbstractContextManager[None]:
        """Make this device and its stream the calling thread's; on leaving, wait for the stream."""

    def marked(self, name: str) -> AbstractContextManager[None]:
        """A named range in Nsight's timeline."""

    def free_bytes(self) -> int: ...

    def release_unused(self) -> None: ...

    def zeros(self, shape: tuple[int, ...], dtype: str) -> Any: ...

    def upload(self, array: NDArray) -> Any: ...

    def download(self, array: Any) -> NDArray: ...

    def argument(self, array: Any) -> Any:
        """`array` as a kernel takes it."""


class Gpu:
    """The first visible GPU. CuPy's copies and Numba's kernels share one stream, which orders them."""

    block_threads, grid_items = 128, 65535

    def __init__(self, cupy: Any, cupyx: Any, cuda: Any) -> None:
        self._cupy, self._cupyx, self._cuda = cupy, cupyx, cuda
        self._device = cupy.cuda.Device(0)
        properties = cupy.cuda.runtime.getDeviceProperties(0)
        self.description = f"{properties['name'].decode()} (sm_{properties['major']}{properties['minor']})"
        with self._device:
            self._stream = cupy.cuda.Stream(non_blocking=True)
            self.stream = cuda.external_stream(self._stream.ptr)
        self._staged: list[NDArray] = []  # pinned buffers that copies may still be reading

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._device, self._stream:
            try:
                yield
            finally:
                self._stream.synchronize()
                self._staged.clear()

    @contextmanager
    def marked(self, name: str) -> Iterator[None]:
        nvtx = self._cupy.cuda.nvtx
        if not nvtx.available:
            yield
            return
        nvtx.RangePush(name)
        try:
            yield
        finally:
            nvtx.RangePop()

    def free_bytes(self) -> int:
        return int(self._device.mem_info[0] + self._cupy.get_default_memory_pool().free_bytes())

    def release_unused(self) -> None:
        self._stream.synchronize()
        self._cupy.get_default_memory_pool().free_all_blocks()

    def zeros(self, shape: tuple[int, ...], dtype: str) -> Any:
        return self._cupy.zeros(shape, dtype)

    def upload(self, array: NDArray) -> Any:
        pinned, target = self._cupyx.empty_pinned(array.shape, array.dtype), self._cupy.empty(array.shape, array.dtype)
        pinned[...] = array
        self._staged.append(pinned)
        target.set(pinned, stream=self._stream)
        return target

    def download(self, array: Any) -> NDArray:
        return array.get(stream=self._stream, out=self._cupyx.empty_pinned(array.shape, array.dtype), blocking=True)

    def argument(self, array: Any) -> Any:
        # Passed directly, a CuPy array would make Numba wait for the stream at every launch.
        return self._cuda.as_cuda_array(array, sync=False)


class Simulator:
    """Numba's CUDA simulator, which runs each GPU thread as a Python thread."""

    description, block_threads, grid_items, stream = "Numba's CUDA simulator", 1, 1, 0

    @contextmanager
    def active(self) -> Iterator[None]:
        yield

    def marked(self, name: str) -> AbstractContextManager[None]:
        return self.active()

    def free_bytes(self) -> int:
        return 1 << 30

    def release_unused(self) -> None:
        """NumPy keeps no pool."""

    def zeros(self, shape: tuple[int, ...], dtype: str) -> NDArray:
        return np.zeros(shape, dtype)

    def upload(self, array: NDArray) -> NDArray:
        return array.copy()

    download = upload

    def argument(self, array: NDArray) -> NDArray:
        return array


def simulated() -> bool:
    return os.environ.get("NUMBA_ENABLE_CUDASIM", "0").strip() not in ("", "0")


def driver_version() -> int:
    """1000 major + 10 minor of the CUDA that the driver supports. It starts no context."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        raise NoDeviceError("no NVIDIA driver was found") from None
    version = ctypes.c_int()
    driver.cuDriverGetVersion(ctypes.byref(version))
    return version.value


@cache
def _open_gpu() -> Gpu:
    driver = driver_version()
    try:
        cupy, cupyx, _, cuda = map(import_module, ("cupy", "cupyx", "numba_cuda", "numba.cuda"))
    except ImportError as error:
        raise NoDeviceError(f"{error}; {_INSTALL}") from error
    try:
        runtime = cupy.cuda.get_local_runtime_version()
        if runtime // 1000 > driver // 1000:
            raise NoDeviceError(
                f"the driver supports CUDA {driver // 1000} but CUDA {runtime // 1000} is installed; {_INSTALL}"
            )
        gpu = Gpu(cupy, cupyx, cuda)
        import_module("gpuprof_kernels.cuda.launcher").try_a_kernel(gpu)  # an import proves nothing
    except NoDeviceError:
        raise
    except Exception as error:  # four libraries, each with exceptions of its own
        raise NoDeviceError(f"{type(error).__name__}: {error}") from error
    return gpu


def open_device(allow_simulator: bool) -> Device:
    if not simulated():
        return _open_gpu()
    if not allow_simulator:
        raise NoDeviceError("NUMBA_ENABLE_CUDASIM is set, and the simulator is used only when asked for")
    return Simulator()
