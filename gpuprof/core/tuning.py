"""Setting up a process that exists to run gpuprof: the command's own, or a cluster's worker."""

import ctypes
import mmap
import sys

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8  # glibc's
_USUAL_PAD = 1 << 17
_LARGEST_KEPT, _MOST_KEPT = 1 << 25, 1 << 28  # bytes: of one block, and of all


def keep_freed_memory() -> None:
    """Keep freed blocks for any thread's next arrays, in huge pages, rather than fault small ones in for each.

    This overrides MALLOC_TRIM_THRESHOLD_, with which Dask has its workers hand every large array back to the system.
    """
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT)
        libc.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
        libc.mallopt(_M_ARENA_MAX, 1)
        _grow_heap(libc, _MOST_KEPT - _LARGEST_KEPT)


def _grow_heap(libc: ctypes.CDLL, size: int) -> None:
    """By room that asks for huge pages, and takes no memory until it is used."""
    libc.malloc.restype = libc.sbrk.restype = ctypes.c_void_p
    start = libc.sbrk(ctypes.c_ssize_t(0))
    libc.mallopt(_M_TOP_PAD, size)
    libc.free(ctypes.c_void_p(libc.malloc(_LARGEST_KEPT // 2)))
    libc.mallopt(_M_TOP_PAD, _USUAL_PAD)
    if (grown := libc.sbrk(ctypes.c_ssize_t(0)) - start) > 0 and hasattr(mmap, "MADV_HUGEPAGE"):
        libc.madvise(ctypes.c_void_p(start - start % mmap.PAGESIZE), ctypes.c_size_t(grown), mmap.MADV_HUGEPAGE)
