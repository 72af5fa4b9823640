import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

_SCRIPT = """
import resource
from gpuprof.core import tuning

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * len(bytearray(1 << 19))
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults())
tuning.keep_freed_memory()
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="tunes glibc")
def test_freed_memory_is_kept_in_spite_of_dasks_variable():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    before, after = map(int, subprocess.check_output([sys.executable, "-c", _SCRIPT], env=environment).split())
    assert after < before / 10


_HUGE = """
import re, threading
import numpy as np
from gpuprof.core import tuning

def report():
    array = np.ones(1 << 17)  # too small for NumPy to ask for huge pages itself
    for low, high, flags in re.findall(r"(?ms)^(\\w+)-(\\w+) .*?^VmFlags:(.*?)$", open("/proc/self/smaps").read()):
        if int(low, 16) <= array.ctypes.data + array.nbytes - 1 < int(high, 16):
            print("hg" in flags.split())

tuning.keep_freed_memory()
taken = [bytearray(1 << 16) for _ in range(500)]  # whatever room the heap had before
threading.Thread(target=report).start()
"""


@pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc" or not Path("/sys/kernel/mm/transparent_hugepage").exists(),
    reason="needs glibc and transparent huge pages",
)
def test_any_threads_arrays_may_take_huge_pages():
    assert subprocess.check_output([sys.executable, "-c", _HUGE]).split() == [b"True"]
