"""`gpuprof doctor`."""

import argparse
import os
import platform
import re
from importlib import metadata

import numpy as np
import xarray as xr

from gpuprof.core import settings
from gpuprof.core.labelled import as_dataset
from gpuprof.instruments import synthetic
from gpuprof.retrieval import backends
from gpuprof.retrieval.products import PROFILE, TOTAL_OZONE
from gpuprof.retrieval.simulation import simulate_block
from gpuprof.version import VERSION
from gpuprof.workflows import benchmark
from gpuprof_kernels.cache import cache_folder
from gpuprof_kernels.cuda import choice, device, driver
from gpuprof_kernels.job import Backend

_LIBRARIES = re.compile(r"numpy|numba|llvmlite|xarray|netcdf4|h5py|dask", re.IGNORECASE)
_CUDA_LIBRARIES = re.compile(
    r"cupy.*|numba.cuda|cuda.(bindings|core)|nvidia.(nvvm|nvjitlink|cuda.(nvcc|nvrtc|runtime)).*", re.IGNORECASE
)
_VARIABLES = "CUDA_VISIBLE_DEVICES", "CUDA_HOME", "CUPY_GPU_MEMORY_LIMIT", "NUMBA_ENABLE_CUDASIM"
_SWATH = 10, 30  # more than two blocks of GPU threads, the last partly filled
# Rounding can decide whether a pixel takes one more iteration, which moves a layer by hundredths of a DU.
_FROM_TRUTH_PERCENT, _FROM_CPU_DU, _FROM_CPU_PERCENT = 5.0, 0.3, 0.02


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend",
        choices=backends.BACKENDS,
        default="auto",
        help="cuda: fail if there is no GPU; cpu: leave GPUs alone (default: check a GPU if there is one)",
    )
    parser.add_argument(
        "--benchmark",
        action="store_true",
        help="also time a simulated orbit on the CPU and the GPU; it needs 1 GB in the temporary folder",
    )


def _say(topic: str, text: object) -> None:
    print(f"{topic:<15}{text}", flush=True)


def _installed(pattern: re.Pattern[str]) -> str:
    found = {f"{d.name} {d.version}" for d in metadata.distributions() if pattern.fullmatch(d.name or "")}
    return ", ".join(sorted(found, key=str.lower)) or "none"


def _check(topic: str, what: str, error: xr.DataArray, limit: float, unit: str) -> bool:
    worst = np.abs(error.values).max()  # NaN if any pixel failed
    _say(topic, f"{'ok' if worst <= limit else 'FAILED'}: {what} by at most {worst:.2g} {unit} (limit {limit:g})")
    return bool(worst <= limit)


def _exercise(scenes: xr.Dataset, backend: Backend) -> xr.Dataset:
    """Spectra simulated on `backend`, and both products retrieved from them."""
    chosen = settings.load(fit={"cost_tolerance": 1e-4})  # so that stopping an iteration apart is no difference
    spectra = synthetic.add_noise(simulate_block(scenes, chosen, backend))
    profile, total = (as_dataset(own.model(spectra, own.tailor(chosen), backend)) for own in (PROFILE, TOTAL_OZONE))
    results = {
        "ln_radiance": np.log(spectra["normalized_radiance"].variable),
        "profile": profile["ozone_profile"].variable,
        "total": total["total_ozone_column"].variable,
    }
    return xr.Dataset(results)


def _describe_gpus() -> None:
    try:
        _say("Driver", "supports CUDA {}.{}".format(*driver.cuda_version()))
        for number, card in enumerate(driver.cards()):
            _say(f"GPU {number}", card)
    except driver.NoDeviceError:
        pass  # opening the device gives the reason


def _check_gpu(scenes: xr.Dataset, on_cpu: xr.Dataset, required: bool) -> bool | None:
    """None if there is no GPU, and none is required."""
    try:
        name = choice.open_device(allow_simulator=required).description
    except driver.NoDeviceError as error:
        _say("GPU check", f"cannot run: {error}")
        return None if not required and isinstance(error, driver.NoHardwareError) else False
    try:
        error_of = _exercise(scenes, backends.choose("cuda")) - on_cpu
    except Exception as error:  # whatever it is, it is the finding
        _say("GPU check", f"FAILED: {type(error).__name__}: {error}")
        return False
    _say("GPU check", f"ran on {name}")
    checks = [
        _check("", "radiances differ from the CPU's", 100 * error_of["ln_radiance"], _FROM_CPU_PERCENT, "%"),
        _check("", "ozone layers differ", error_of["profile"], _FROM_CPU_DU, "DU"),
        _check("", "total ozone differs", error_of["total"], _FROM_CPU_DU, "DU"),
    ]
    return all(checks)


def _benchmark(with_gpu: bool) -> None:
    processors = {"CPU speed": backends.choose("cpu")} | ({"GPU speed": backends.choose("cuda")} if with_gpu else {})
    _say("Benchmark", "a simulated OMI orbit, from scene file to Level 2 file, in one process on every usable core")
    for (rate, tally), topic in zip(benchmark.rates(list(processors.values())), processors):
        _say(topic, f"{rate:,.0f} pixels a second ({tally.converged:,} of {tally.pixels:,} converged)")


def run(args: argparse.Namespace) -> int:
    _say("gpuprof", f"{VERSION}, Python {platform.python_version()}, {platform.platform()}")
    _say("Libraries", _installed(_LIBRARIES))
    _say("CUDA packages", _installed(_CUDA_LIBRARIES))
    if variables := [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ]:
        _say("Environment", " ".join(variables))
    _say("Kernel cache", cache_folder())
    _say("CPU", f"{platform.machine()}, {backends.usable_cores()} usable cores")
    if args.backend != "cpu":
        _describe_gpus()

    scenes = synthetic.swath(*((1, 1) if args.backend == "cuda" and device.simulated() else _SWATH))
    on_cpu = _exercise(scenes, backends.choose("cpu"))
    ratio = on_cpu["profile"].sum("layer", skipna=False) / scenes["ozone"].sum("layer")
    sound = _check("CPU check", "simulated ozone columns are missed", 100 * (ratio - 1), _FROM_TRUTH_PERCENT, "%")
    gpu_sound = None if args.backend == "cpu" else _check_gpu(scenes, on_cpu, required=args.backend == "cuda")
    if args.benchmark:
        _benchmark(with_gpu=bool(gpu_sound) and not device.simulated())
    return 0 if sound and gpu_sound is not False else 1
