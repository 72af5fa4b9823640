"""The compiled stages, cached on disk as object code.

Loading that needs only llvmlite. Numba's own cache would import and start the whole compiler, which
takes a tenth of the time of an orbit, and would miss edits to the modules that a stage calls.
"""

import json
import logging
import tempfile
import threading
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from gpuprof_kernels.cache import cache_folder, cache_key, making
from gpuprof_kernels.cpu import host
from gpuprof_kernels.job import STAGES

TILE_LOOP = "tile_loop"
_log = logging.getLogger("gpuprof.kernels")
_lock = threading.Lock()
_engines: list[Any] = []  # they own the loaded code
_addresses: dict[str, int] = {}


def target_machine(triple: str, cpu: str, features: str) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, reloc="pic", codemodel="small")


def _cache_path() -> Path:
    key = cache_key(host(), llvm.get_process_triple(), llvmlite.__version__)  # each Numba has its own llvmlite
    return cache_folder() / f"kernels-{key}.zip"


def llvm_modules() -> dict[str, tuple[str, str]]:
    """Compile everything: for each stage's name, its entry symbol and optimised LLVM source."""
    from gpuprof_kernels.cpu import compiler, tile_loop

    compiled = {stage.__name__: compiler.compile_stage(stage) for stage in STAGES}
    compiled[TILE_LOOP] = tile_loop.compiled()
    return {name: (function.native_name, function.inspect_llvm()) for name, function in compiled.items()}


def _build(machine: Any) -> dict[str, bytes]:
    _log.info("compiling the kernels for this processor; later runs will find them cached")
    modules = llvm_modules()
    files = {}
    for name, (_, source) in modules.items():
        module = llvm.parse_assembly(source)
        if needs := [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]:
            raise RuntimeError(f"{name} can raise or allocate, so it would need Numba to run: it calls {needs}")
        files[name] = machine.emit_object(module)
    return files | {"symbols": json.dumps({name: symbol for name, (symbol, _) in modules.items()}).encode()}


def _save(path: Path, files: dict[str, bytes]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            with zipfile.ZipFile(Path(folder) / path.name, "w") as archive:
                for name, content in files.items():
                    archive.writestr(name, content)
            (Path(folder) / path.name).replace(path)
    except OSError as error:
        _log.warning("cannot cache the kernels in %s (%s); set GPUPROF_CACHE_DIR", path.parent, error.strerror)


def _read(path: Path) -> dict[str, bytes] | None:
    """Checksums catch damage to the contents, and damage to the archive's index can raise anything."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in ("symbols", TILE_LOOP, *(stage.__name__ for stage in STAGES))}
    return None


def addresses() -> dict[str, int]:
    """Where each stage's function, and TILE_LOOP, lies in this process."""
    with _lock:
        if not _addresses:
            path, machine = _cache_path(), target_machine(llvm.get_process_triple(), *host())
            if not (files := _read(path)):
                with making(path):
                    if not (files := _read(path)):
                        _save(path, files := _build(machine))
            symbols = json.loads(files.pop("symbols"))
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            for code in files.values():
                engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _engines.append(engine)
            _addresses.update({name: engine.get_function_address(symbol) for name, symbol in symbols.items()})
        return _addresses
